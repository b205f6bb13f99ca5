//! What the server denies, which only the client's owner hears of.

use lanebus::nats::async_nats::{Event, ServerError};
use lanebus::nats::{ClientErrors, Export, Import};

use super::rig::*;
use super::server::{Server, options};

const PERMISSIONS: &str = r#"
    no_auth_user: limited
    authorization { users: [{
        user: limited, password: limited,
        permissions { publish { deny: "events.>" }, subscribe { deny: "secrets" } }
    }] }
"#;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nats-server"]
async fn denied_messages_are_counted_for_their_export_and_reported_as_lost() {
    let (server, errors) = (Server::configured(PERMISSIONS).await, ClientErrors::new());
    let recorder = errors.clone();
    let options = options().event_callback(move |event| {
        recorder.record(&event);
        async {}
    });
    let client = options.connect(server.address().to_string()).await.unwrap();
    let node = Node::start(new_bus(), client, |b| {
        b.client_errors(&errors)
            .export(Export::new(&NUMBERS, SUBJECT))
            .export(Export::new(&NUMBERS, "allowed"))
            .import(Import::new(&TEXTS, "secrets"))
    })
    .await;
    node.publish(&NUMBERS, 0..10).await;
    until(async || node.metric("client_errors_total:denied") == 11).await;
    let denied = |subject| node.metric(&format!("export_denied_total:{subject}"));
    assert_eq!([denied(SUBJECT), denied("allowed")], [10, 0]);
    let report = soon(node.bridge.shutdown(LIMIT)).await;
    assert_eq!((report.is_clean(), report.lost()), (false, 10));

    let other = Event::ServerError(ServerError::Other("Stale Connection".into()));
    for event in [Event::Connected, Event::SlowConsumer(1), other] {
        errors.record(&event);
    }
    let count = |kind| node.metric(&format!("client_errors_total:{kind}"));
    assert_eq!(["denied", "slow_consumer", "other"].map(count), [11, 1, 1]);
}
