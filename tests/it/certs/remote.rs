//! A signer on the other side of the bus.

use lanebus::certs::{self, LocalCa, Refresher, RemoteIssuer, SigningReply, SigningRequest};
use lanebus::{Bus, HandlerError, Lane, Request, Topic};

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

#[tokio::test(start_paused = true)]
async fn with_queries_a_certificate_follows_its_signers_ca_and_outlasts_its_absence() {
    let mut rig = rig();
    let serve = |rig: &Rig, ca| certs::serve_signer(rig.bus.consumer(&SIGNING, "signer"), ca);
    let signer = serve(&rig, rig.signer.ca.clone()).unwrap();
    let issuer = RemoteIssuer::new(rig.bus.publisher(&SIGNING).unwrap()).with_ca_queries();
    let server = rig.start(rig.server().issuer(issuer));
    rig.renewal_at_once().await;
    rig.no_renewal_for(10 * MINUTE).await;
    assert!(server.last_error().is_none());

    signer.cancel().await;
    let silent = rig.bus.consumer(&SIGNING, "silent").stream().unwrap();
    rig.no_renewal_for(10 * MINUTE).await;
    assert!(server.last_error().is_some() && outcomes(&server, "timeout") == 0);
    drop(silent);

    let new = LocalCa::builder(NAMES).clock(rig.clock.reader()).generate().unwrap();
    serve(&rig, new.clone()).unwrap();
    let renewal = rig.renewal_within(2 * MINUTE).await;
    assert_eq!(renewal.certificate().ca_bundle(), new.certificate().ca_bundle());
    rig.no_renewal_for(HOUR).await;
}

#[tokio::test(start_paused = true)]
async fn a_query_that_the_signer_cannot_answer_or_refuses_stops_nothing() {
    for knows_queries in [true, false] {
        let mut rig = rig();
        let (consumer, ca) = (rig.bus.consumer(&SIGNING, "signer"), rig.signer.ca.clone());
        match knows_queries {
            true => certs::serve_signer(consumer, rig.signer.clone()),
            false => consumer.handle_async(move |request| {
                let signed = ca.sign(request.body()).map_err(HandlerError::permanent);
                std::future::ready(signed.map(|reply| _ = request.reply(reply)))
            }),
        }
        .unwrap();
        let issuer = RemoteIssuer::new(rig.bus.publisher(&SIGNING).unwrap()).with_ca_queries();
        let server = rig.start(rig.server().issuer(issuer).lifetime(HOUR));
        rig.renewal_at_once().await;
        rig.renewal_within(HOUR).await;
        assert_eq!(outcomes(&server, "issuer_error") == 0, knows_queries);
    }
}

#[tokio::test(start_paused = true)]
async fn neither_end_of_a_signing_that_hangs_counts_against_liveness() {
    let mut rig = rig();
    rig.signer.will([Answer::Hang]);
    certs::serve_signer(rig.bus.consumer(&SIGNING, "signer"), rig.signer.clone()).unwrap();
    let _server = start_server(&rig);
    rig.no_renewal_for(MINUTE).await;
    let snapshot = rig.bus.snapshot();
    let busy = snapshot.topics().flat_map(|it| &it.consumers).filter(|it| it.running_calls > 0);
    assert_eq!(
        Vec::from_iter(busy.map(|it| (it.name.as_str(), it.waits_on_remote))),
        [("signer", true), ("refresher", true)]
    );
}
