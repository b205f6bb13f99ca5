//! Two real processes. The second is this binary again, running the same test in its other role.

use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};
use std::time::Duration;

use lanebus::nats::async_nats::Client;
use lanebus::nats::{Export, Import};
use tokio::sync::mpsc::{self, UnboundedReceiver};

use super::rig::*;
use super::server::{Process, STREAM, Server, options};

const SERVER_VARIABLE: &str = "LANEBUS_TEST_NATS_ADDRESS";
/// Comes before what the second process has to say, to tell it from the test harness's output.
const SAYS: &str = "peer says ";

fn start_peer(test: &str, server: &Server) -> (Process, UnboundedReceiver<String>) {
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args([&format!("nats::processes::{test}"), "--exact", "--ignored", "--nocapture"])
        .env(SERVER_VARIABLE, server.address().to_string())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (output, (say, said)) =
        (BufReader::new(child.stdout.take().unwrap()), mpsc::unbounded_channel());
    std::thread::spawn(move || {
        let lines = output.lines().map_while(Result::ok);
        lines
            .filter_map(|line| Some(line.split_once(SAYS)?.1.to_owned()))
            .try_for_each(|words| say.send(words))
    });
    (Process(child), said)
}

/// A client, if this is the second process.
async fn as_peer() -> Option<Client> {
    Some(options().connect(std::env::var(SERVER_VARIABLE).ok()?).await.unwrap())
}

async fn parent_gone() {
    let read = tokio::task::spawn_blocking(|| std::io::stdin().read_to_end(&mut Vec::new()));
    read.await.unwrap().unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn no_event_is_lost_when_the_server_and_the_importer_are_killed() {
    const TEST: &str = "no_event_is_lost_when_the_server_and_the_importer_are_killed";
    const EVENTS: u32 = 100_000;

    if let Some(client) = as_peer().await {
        let bus = new_bus();
        let print = |number: &u32| {
            println!("{SAYS}{number}");
            Ok(())
        };
        bus.consumer(&NUMBERS, "printer").handle(print).unwrap();
        let import = Import::new(&NUMBERS, SUBJECT)
            .jetstream(STREAM, "reader")
            .ack_wait(Duration::from_secs(3));
        let _node = Node::start(bus, client, |b| b.import(import)).await;
        return parent_gone().await;
    }

    let mut server = Server::start().await;
    server.stream(|config| config.duplicate_window = 10 * LIMIT).await;
    let export = Export::new(&NUMBERS, SUBJECT).jetstream(STREAM);
    let node = Node::start(new_bus(), server.client().await, |b| b.export(export)).await;
    let (importer, mut said) = start_peer(TEST, &server);
    let mut importer = Some(importer);

    let publisher = node.bus.publisher(&NUMBERS).unwrap();
    let (mut times_seen, mut distinct, mut published) = (vec![0_u32; EVENTS as usize], 0, 0);
    while distinct < EVENTS {
        // A bounded lead keeps the export busy at both kills.
        let may_publish = published < EVENTS.min(distinct + 10_000);
        let words = tokio::select! {
            accepted = publisher.publish(published), if may_publish => {
                accepted.unwrap();
                published += 1;
                if published == 30_000 {
                    server.restart();
                }
                continue;
            }
            words = soon(said.recv()) => words,
        };
        let Some(number) = words else {
            assert!(importer.is_none(), "the importer died of itself");
            let (process, more) = start_peer(TEST, &server);
            (importer, said) = (Some(process), more);
            continue;
        };
        let times = &mut times_seen[number.parse::<usize>().unwrap()];
        *times += 1;
        if *times == 1 {
            distinct += 1;
            importer.take_if(|_| distinct == 60_000);
        }
    }
    node.stop_cleanly().await;

    assert_eq!(node.metric("reconnects_total"), 1);
    assert!(last_copies(stored::<u32>(&server.client().await).await).into_iter().eq(0..EVENTS));
    println!(
        "{EVENTS} events, none lost; {} duplicates handled; {} retries, {} of them dropped by the server",
        times_seen.iter().sum::<u32>() - EVENTS,
        node.metric("export_retries_total"),
        node.metric("export_duplicates_total"),
    );
}

#[cfg(feature = "certs")]
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn certificates_are_refreshed_by_a_signer_in_another_process() {
    use lanebus::certs::{self, LocalCa, Refresher, RemoteIssuer, SigningReply, SigningRequest};
    use lanebus::{Bus, Lane, Request, Topic};

    const SIGNING: Topic<Request<SigningRequest, SigningReply>> = Topic::new("signing");
    let builder = Bus::builder().lane(Lane::concurrent("signing").topic(&SIGNING));

    if let Some(client) = as_peer().await {
        let (bus, ca) =
            (builder.build().unwrap(), LocalCa::builder(["*.internal"]).generate().unwrap());
        let ca_pem = ca.certificate().chain_pem().replace('\n', "");
        certs::serve_signer(bus.consumer(&SIGNING, "signer"), ca).unwrap();
        let _node =
            Node::start(bus, client, |b| b.import(Import::requests(&SIGNING, "sign"))).await;
        println!("{SAYS}{ca_pem}");
        return parent_gone().await;
    }

    let server = Server::start().await;
    let (_signer, mut said) =
        start_peer("certificates_are_refreshed_by_a_signer_in_another_process", &server);
    let signers_ca = soon(said.recv()).await.unwrap();
    let bus = builder.lane(certs::lane(["agent", "impostor"])).build().unwrap();
    let node =
        Node::start(bus, server.client().await, |b| b.export(Export::requests(&SIGNING, "sign")))
            .await;
    let start = |name, host| {
        let issuer = RemoteIssuer::new(node.bus.publisher(&SIGNING).unwrap());
        Refresher::builder(name, [host]).issuer(issuer).start(&node.bus).unwrap()
    };

    let agent = start("agent", "agent.internal");
    let first = soon(agent.ready()).await.unwrap();
    assert_eq!(first.ca_bundle_pem().replace('\n', ""), signers_ca);
    agent.refresh();
    until(async || agent.certificate().unwrap().fingerprint() != first.fingerprint()).await;

    let refusal = soon(start("impostor", "bank.test").ready()).await.unwrap_err();
    assert!(
        refusal.is_permanent() && refusal.to_string().contains("not allowed to sign"),
        "{refusal}"
    );
}
