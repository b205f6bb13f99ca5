//! A refresher's handle, its metrics and its life on the bus.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use lanebus::certs::{self, DirStore, ErrorKind, LocalCa, MemoryStore, Refresher, Source, Store};
use lanebus::prometheus::Registry;

use super::rig::*;
use super::support::*;

#[tokio::test(start_paused = true)]
async fn with_no_settings_it_signs_for_itself() {
    let rig = Rig::new();
    let server = rig.start(Refresher::builder("server", NAMES));
    assert_eq!(within(INSTANT, server.ready()).await.unwrap().names(), NAMES);
}

#[tokio::test(start_paused = true)]
async fn while_paused_the_issuer_is_left_alone_and_resuming_catches_up() {
    let mut rig = Rig::new();
    let server = rig.start(rig.server().lifetime(HOUR));
    rig.renewal_at_once().await;
    server.pause();
    rig.no_renewal_for(40 * MINUTE).await;
    assert!(server.is_paused());
    assert_eq!(rig.signer.calls(), 1);
    server.resume();
    rig.renewal_at_once().await;

    server.pause();
    server.refresh();
    rig.no_renewal_for(5 * MINUTE).await;
    server.resume();
    rig.renewal_at_once().await;

    server.pause();
    server.resume();
    rig.no_renewal_for(5 * MINUTE).await;
    assert_eq!(rig.signer.calls(), 3);
}

#[tokio::test(start_paused = true)]
async fn going_offline_and_back_ends_a_hung_request_or_a_long_backoff() {
    for answer in [Answer::Hang, Answer::Fail] {
        let mut rig = Rig::new();
        rig.signer.will([answer]);
        let server = rig.start(rig.server());
        rig.no_renewal_for(4 * MINUTE).await;
        server.pause();
        rig.signer.will([Answer::Sign]);
        server.resume();
        rig.renewal_at_once().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_name_is_free_as_soon_as_its_refresher_is_dropped() {
    let mut rig = Rig::new();
    for _ in 0..3 {
        let _server = rig.start(rig.server());
        rig.renewal_at_once().await;
    }
}

#[tokio::test(start_paused = true)]
async fn starting_offline_uses_the_stored_certificate() {
    let (mut rig, store) = (Rig::new(), MemoryStore::new());
    store.save(&issue(&rig.signer.ca, &NAMES, HOUR)).await.unwrap();
    rig.clock.jump_to(epoch() + 40 * MINUTE);
    let _server = rig.start(rig.server().store(store).paused());
    assert_eq!(rig.renewal_at_once().await.source(), Source::Store);
    rig.no_renewal_for(HOUR).await;
    assert_eq!(rig.signer.calls(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_on_demand_makes_a_new_key_once() {
    let (mut rig, store) = (Rig::new(), MemoryStore::new());
    let server = rig.start(rig.server().store(store.clone()));
    rig.renewal_at_once().await;
    let old_key = store.load().await.unwrap().unwrap().key_pem();
    server.refresh();
    server.refresh();
    let renewal = rig.renewal_at_once().await;
    rig.no_renewal_for(10 * MINUTE).await;
    let key = store.load().await.unwrap().unwrap().key_pem();
    assert_ne!(key, old_key);

    let shown = format!("{renewal:?} {server:?} {store:?} {:?}", rig.signer.ca);
    assert!(key.lines().all(|line| !shown.contains(line)) && !shown.contains("Key"), "{shown}");
}

#[tokio::test(start_paused = true)]
async fn a_hung_certificate_and_a_stuck_listener_delay_nothing_else() {
    let mut rig = Rig::new();
    rig.signer.will([Answer::Hang]);
    let _client = rig.start(Refresher::builder("client", NAMES).issuer(rig.signer.clone()));
    let listener = rig.bus.consumer(&certs::renewals("server"), "stuck").capacity(1);
    listener.handle_async(|_| std::future::pending()).unwrap();
    let _server = rig.start(rig.server().issuer(rig.signer.ca.clone()).lifetime(20 * SECOND));
    for _ in 0..10 {
        rig.renewal_within(10 * SECOND).await;
    }
    assert_eq!(rig.signer.calls(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_late_listener_gets_the_current_certificate_and_bundle() {
    let rig = Rig::new();
    let client = rig.start(
        Refresher::builder("client", NAMES).issuer(rig.signer.clone()).clock(rig.clock.reader()),
    );
    let current = within(INSTANT, client.ready()).await.unwrap();
    let mut late = rig.bus.consumer(&certs::renewals("client"), "late").stream().unwrap();
    let renewal = within(INSTANT, late.recv()).await.unwrap();
    assert_eq!(renewal.certificate(), &current);
    assert_eq!(renewal.certificate().ca_bundle(), rig.signer.ca.certificate().chain());
}

#[tokio::test(start_paused = true)]
async fn a_permanent_error_stops_it_and_is_returned() {
    let rig = Rig::new();
    let dir = tempfile::tempdir().unwrap();
    mount_identity(dir.path(), &identity("p256"));
    let strict = LocalCa::builder(["example.com"]).generate().unwrap();
    let cases = [
        (rig.server().store(DirStore::new(dir.path(), "server")), ErrorKind::ForeignDirectory),
        (rig.server().issuer(strict), ErrorKind::Denied),
    ];
    for (builder, kind) in cases {
        let server = rig.start(builder);
        assert_eq!(within(INSTANT, server.ready()).await.unwrap_err().kind(), kind);
        assert_eq!(within(INSTANT, server.stopped()).await.kind(), kind);
        within(INSTANT, server.stop()).await;
    }
    assert_eq!(rig.signer.calls(), 0);
}

#[tokio::test(start_paused = true)]
async fn stopping_dropping_and_shutdown_do_not_wait_for_a_hung_issuer() {
    for way in ["stop", "drop", "shutdown"] {
        let mut rig = Rig::new();
        rig.signer.will([Answer::Sign, Answer::Hang]);
        let server = rig.start(rig.server());
        let resolver = server.resolver();
        rig.renewal_at_once().await;
        server.refresh();
        rig.no_renewal_for(SECOND).await;
        assert_eq!(rig.signer.calls(), 2);
        match way {
            "stop" => within(INSTANT, server.stop()).await,
            "drop" => drop(server),
            _ => {
                assert!(within(INSTANT, rig.bus.shutdown(MINUTE)).await.is_clean());
                assert_eq!(within(INSTANT, server.stopped()).await.kind(), ErrorKind::Stopped);
                assert_eq!((server.is_stopped(), server.next_renewal()), (true, None));
                let too_late = rig.server().start(&rig.bus).unwrap_err();
                assert_eq!(too_late.kind(), ErrorKind::Stopped);
            }
        }
        tokio::time::sleep(INSTANT).await;
        assert_eq!(Arc::strong_count(&rig.signer), 1, "{way} left the issuer alive");
        assert!(certs::rustls::client::ResolvesClientCert::has_certs(&*resolver));
    }
}

#[tokio::test(start_paused = true)]
async fn metrics_give_the_dates_and_the_outcomes() {
    let mut rig = Rig::new();
    rig.signer.will([Answer::Fail, Answer::Sign]);
    let server = rig.start(rig.server());
    rig.no_renewal_for(SECOND).await;
    assert_eq!(metric(&server, "certs_expiry_timestamp_seconds"), 0.0);

    let renewal = rig.renewal_within(MINUTE).await;
    let dates = [
        ("not_before", renewal.certificate().not_before()),
        ("expiry", renewal.certificate().not_after()),
        ("next_renewal", server.next_renewal().unwrap()),
    ];
    for (name, date) in dates {
        let series = format!("certs_{name}_timestamp_seconds{{certificate=\"server\"}}");
        assert_eq!(
            metric(&server, &series),
            date.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs_f64()
        );
    }
    let counts = ["renewed", "issuer_error", "loaded", "rejected", "store_error", "timeout"];
    assert_eq!(counts.map(|outcome| outcomes(&server, outcome)), [1, 1, 0, 0, 0, 0]);

    let registry = Registry::new();
    rig.bus.register_metrics(&registry).unwrap();
    server.register_metrics(&registry).unwrap();
    rig.start(Refresher::builder("client", NAMES)).register_metrics(&registry).unwrap();
    let twice = fails_with(server.register_metrics(&registry), "certificate \"server\"");
    assert_eq!(twice.kind(), ErrorKind::Metrics);
}

#[tokio::test(start_paused = true)]
async fn a_setting_that_cannot_work_is_an_error_that_names_it() {
    let rig = Rig::new();
    let _client = rig.start(Refresher::builder("client", NAMES));
    let cases = [
        (
            Refresher::builder("server", ["bad name"]),
            "certificate \"server\": \"bad name\" is not a DNS name",
        ),
        (Refresher::builder("unknown", NAMES), "certs::lane"),
        (Refresher::builder("client", NAMES), "already"),
        (rig.server().lifetime(SECOND), "under the minimum"),
        (rig.server().renewal_window(40.0..=50.0), "between 0 and 1"),
        (rig.server().check_interval(HOUR), "check interval"),
        (rig.server().timeout(Duration::ZERO), "timeout of zero"),
        (rig.server().pin_cas(""), "pinned CAs: no certificate"),
        (Refresher::follower("server", MemoryStore::new()).lifetime(DAY), "`lifetime` cannot work"),
    ];
    for (builder, expected) in cases {
        assert_eq!(fails_with(builder.start(&rig.bus), expected).kind(), ErrorKind::InvalidOption);
    }
    within(INSTANT, rig.start(rig.server().timeout(Duration::MAX)).ready()).await.unwrap();
}

#[test]
fn public_types_are_send_and_sync() {
    fn check<T: Send + Sync + 'static>() {}
    check::<(Refresher, certs::RefresherBuilder, certs::Resolver, certs::Renewal, certs::Error)>();
    check::<(
        LocalCa,
        certs::LocalCaBuilder,
        certs::RemoteIssuer,
        DirStore,
        MemoryStore,
        certs::Identity,
    )>();
}

#[tokio::test(start_paused = true)]
async fn a_refresher_that_has_stopped_and_been_dropped_frees_its_series() {
    let (rig, registry) = (Rig::new(), Registry::new());
    for _ in 0..2 {
        let server = rig.start(Refresher::builder("server", NAMES));
        server.register_metrics(&registry).unwrap();
        server.stop().await;
        assert_eq!(registry.gather().len(), 11);
        drop(server);
        assert!(registry.gather().is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn the_series_of_one_that_is_dropped_by_mistake_last_as_long_as_its_resolver() {
    for is_stopped_first in [false, true] {
        let (rig, registry) = (Rig::new(), Registry::new());
        let server = rig.start(Refresher::builder("server", NAMES));
        server.register_metrics(&registry).unwrap();
        let config = server.resolver().mutual_server_config();
        if is_stopped_first {
            server.stop().await;
        }
        drop(server);
        tokio::time::sleep(HOUR).await;
        assert_eq!(registry.gather().is_empty(), is_stopped_first);
        drop(config);
        assert!(registry.gather().is_empty());
    }
}
