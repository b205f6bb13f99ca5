//! A signer on the other side of the bus.

use lanebus::certs::{self, LocalCa, Refresher, RemoteIssuer, SigningReply, SigningRequest};
use lanebus::{Bus, Lane, Request, Topic};

use super::rig::*;
use super::support::*;

const SIGNING: Topic<Request<SigningRequest, SigningReply>> = Topic::new("signing");

fn rig() -> Rig {
    Rig::on(Bus::builder().lane(Lane::concurrent("signing").topic(&SIGNING)))
}

fn start_server(rig: &Rig) -> Refresher {
    rig.start(
        rig.server().issuer(RemoteIssuer::new(rig.bus.publisher(&SIGNING).unwrap())).lifetime(HOUR),
    )
}

#[tokio::test(start_paused = true)]
async fn a_signer_that_is_late_and_then_fails_is_asked_until_it_signs() {
    let mut rig = rig();
    let server = start_server(&rig);
    rig.no_renewal_for(SECOND).await;
    rig.signer.will([Answer::Fail, Answer::Sign]);
    certs::serve_signer(rig.bus.consumer(&SIGNING, "signer"), rig.signer.clone()).unwrap();
    let renewal = rig.renewal_within(MINUTE).await;
    assert_eq!(renewal.certificate().not_after(), renewal.certificate().not_before() + HOUR);
    assert_eq!(outcomes(&server, "issuer_error"), 2);
}

#[tokio::test(start_paused = true)]
async fn a_signers_refusal_stays_permanent() {
    let rig = rig();
    let strict = LocalCa::builder(["localhost"]).generate().unwrap();
    certs::serve_signer(rig.bus.consumer(&SIGNING, "signer"), strict).unwrap();
    let server = start_server(&rig);
    assert!(
        fails_with(within(INSTANT, server.ready()).await, "not allowed to sign \"127.0.0.1\"")
            .is_permanent()
    );
}

#[tokio::test(start_paused = true)]
async fn the_reply_to_request_one_is_ignored_during_request_two() {
    let mut rig = rig();
    let mut requests = rig.bus.consumer(&SIGNING, "slow signer").stream().unwrap();
    let server = start_server(&rig);
    let first = within(INSTANT, requests.recv()).await.unwrap();
    let second = within(6 * MINUTE, requests.recv()).await.unwrap();
    assert!(!serde_json::to_string(first.body()).unwrap().contains("PRIVATE"));

    assert!(!first.reply(rig.signer.ca.sign(first.body()).unwrap()));
    rig.no_renewal_for(MINUTE).await;
    let reply = rig.signer.ca.sign(second.body()).unwrap();
    assert!(second.reply(reply.clone()));
    assert_eq!(rig.renewal_at_once().await.certificate().chain_pem(), reply.chain_pem());
    assert_eq!(
        ["timeout", "rejected", "renewed"].map(|outcome| outcomes(&server, outcome)),
        [1, 0, 1]
    );
}
