//! When a refresher renews, under paused time.

use std::fs;

use lanebus::certs::{DirStore, Identity, MemoryStore, Refresher, Source, Store};

use super::rig::*;
use super::support::*;

#[tokio::test(start_paused = true)]
async fn lifetimes_from_seconds_to_years_renew_inside_the_window() {
    for lifetime in [20 * SECOND, HOUR, 90 * DAY, 5 * 365 * DAY] {
        let mut rig = Rig::new();
        let server = rig.start(rig.server().lifetime(lifetime));
        let first = rig.renewal_at_once().await;
        let due = server.next_renewal().unwrap();
        assert!((0.4..=0.5).contains(&fraction(first.certificate(), due)), "{lifetime:?}");

        rig.clock.jump_to(rig.clock.now().max(due - 5 * MINUTE));
        let second = rig.renewal_within(6 * MINUTE).await;
        assert!(rig.clock.now().duration_since(due).unwrap() < SECOND / 5, "{lifetime:?}");
        assert_eq!((second.name(), second.source()), ("server", Source::Issuer));
        assert_eq!(server.certificate().as_ref(), Some(second.certificate()));
        assert_eq!(rig.signer.calls(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn the_shortest_certificates_never_lapse() {
    let mut rig = Rig::new();
    let _server = rig.start(rig.server().lifetime(2 * SECOND));
    let mut previous = rig.renewal_at_once().await;
    for _ in 0..30 {
        let next = rig.renewal_within(2 * SECOND).await;
        assert!(rig.clock.now() < previous.certificate().not_after());
        previous = next;
    }
    assert!(rig.signer.gaps().iter().all(|&gap| gap >= 1.0));
}

#[tokio::test(start_paused = true)]
async fn renewal_points_spread_over_the_window_that_was_set() {
    let mut rig = Rig::new();
    let server = rig.start(rig.server().renewal_window(0.6..=0.8));
    let mut points = Vec::new();
    for _ in 0..100 {
        points.push(fraction(
            rig.renewal_at_once().await.certificate(),
            server.next_renewal().unwrap(),
        ));
        server.refresh();
    }
    points.sort_by(f64::total_cmp);
    assert!((0.6..0.65).contains(&points[0]) && (0.75..=0.8).contains(&points[99]), "{points:?}");
}

#[tokio::test(start_paused = true)]
async fn the_schedule_follows_what_was_issued_not_what_was_asked() {
    const DAYS: i64 = 24 * 3600;
    let mut rig = Rig::new();
    rig.signer.will([Answer::Dated(-5 * DAYS, 25 * DAYS)]);
    let server = rig.start(rig.server().lifetime(60 * DAY));
    rig.renewal_at_once().await;
    assert!((epoch() + 7 * DAY..=epoch() + 10 * DAY).contains(&server.next_renewal().unwrap()));
}

#[tokio::test(start_paused = true)]
async fn after_a_suspend_renewal_comes_within_a_minute() {
    let mut rig = Rig::new();
    let _server = rig.start(rig.server().lifetime(3 * DAY));
    rig.renewal_at_once().await;
    rig.no_renewal_for(SECOND).await;
    rig.clock.jump_to(epoch() + 2 * DAY);
    rig.renewal_within(MINUTE).await;
}

#[tokio::test(start_paused = true)]
async fn a_clock_set_back_before_the_certificate_brings_a_new_one() {
    let mut rig = Rig::new();
    let _server = rig.start(rig.server());
    rig.renewal_at_once().await;
    rig.clock.jump_to(epoch() - 5 * HOUR);
    assert!(
        rig.renewal_within(MINUTE + INSTANT).await.certificate().not_before() <= rig.clock.now()
    );
}

#[tokio::test(start_paused = true)]
async fn the_old_certificate_is_served_and_stored_until_the_new_one_starts() {
    let (mut rig, store) = (Rig::new(), MemoryStore::new());
    let server = rig.start(rig.server().store(store.clone()));
    let old = rig.renewal_at_once().await;
    rig.signer.will([Answer::Dated(30, 3600)]);
    server.refresh();
    rig.no_renewal_for(29 * SECOND).await;
    assert_eq!(server.certificate().as_ref(), Some(old.certificate()));
    assert_eq!(store.load().await.unwrap().unwrap().certificate(), old.certificate());

    let new = rig.renewal_within(2 * SECOND).await;
    assert_eq!(new.certificate().not_before(), epoch() + 30 * SECOND);
    assert_eq!(store.load().await.unwrap().unwrap().certificate(), new.certificate());
    assert_eq!(rig.signer.calls(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_restart_uses_the_stored_certificate_and_keeps_its_renewal_point() {
    let (mut rig, dir) = (Rig::new(), tempfile::tempdir().unwrap());
    let before = rig.start(rig.server().store(DirStore::new(dir.path(), "server")));
    let issued = rig.renewal_at_once().await;
    let due = before.next_renewal();
    within(INSTANT, before.stop()).await;

    // The same names in another order and spelling.
    let after =
        Refresher::builder("server", ["127.0.0.1", "LOCALHOST."]).issuer(rig.signer.clone());
    let after =
        rig.start(after.store(DirStore::new(dir.path(), "server")).clock(rig.clock.reader()));
    let loaded = rig.renewal_at_once().await;
    assert_eq!((loaded.certificate(), loaded.source()), (issued.certificate(), Source::Store));
    rig.no_renewal_for(10 * MINUTE).await;
    assert_eq!((after.next_renewal(), rig.signer.calls()), (due, 1));
}

#[tokio::test(start_paused = true)]
async fn a_stored_certificate_that_does_not_fit_is_replaced_and_never_served() {
    type Stored = fn(&Rig) -> Identity;
    let cases: [Stored; 4] = [
        |rig| issue(&rig.signer.ca, &["localhost"], DAY),
        |rig| {
            let short = issue(&rig.signer.ca, &NAMES, 20 * SECOND);
            rig.clock.jump_to(epoch() + MINUTE);
            short
        },
        |_| {
            Identity::from_pem(chain("p256"), fixture("p256.key"), fixture("other-root.crt"))
                .unwrap()
        },
        |_| Identity::from_pem(chain("p256"), fixture("p256.key"), "").unwrap(),
    ];
    for stored in cases {
        let (mut rig, store) = (Rig::new(), MemoryStore::new());
        store.save(&stored(&rig)).await.unwrap();
        let _server = rig.start(rig.server().store(store));
        assert_eq!(rig.renewal_at_once().await.source(), Source::Issuer);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stored_certificate_that_is_due_serves_while_the_issuer_hangs() {
    let (rig, store) = (Rig::new(), MemoryStore::new());
    let stored = issue(&rig.signer.ca, &NAMES, DAY);
    store.save(&stored).await.unwrap();
    rig.clock.jump_to(epoch() + 20 * HOUR);
    rig.signer.will([Answer::Hang]);
    let server = rig.start(rig.server().store(store));
    assert_eq!(&within(INSTANT, server.ready()).await.unwrap(), stored.certificate());
    assert_eq!(rig.signer.calls(), 1);
}

#[tokio::test(start_paused = true)]
async fn damage_to_its_directory_is_repaired_at_the_next_check() {
    let (mut rig, dir) = (Rig::new(), tempfile::tempdir().unwrap());
    let store = DirStore::new(dir.path(), "server");
    let _server = rig.start(rig.server().store(store.clone()));
    rig.renewal_at_once().await;
    let damages: [&dyn Fn() -> std::io::Result<()>; 4] = [
        &|| fs::write(dir.path().join("tls.crt"), chain("rsa")),
        &|| fs::write(dir.path().join("tls.key"), ""),
        &|| fs::remove_file(dir.path().join("ca.crt")),
        &|| fs::remove_dir_all(dir.path()),
    ];
    for damage in damages {
        damage().unwrap();
        let renewal = rig.renewal_within(MINUTE + INSTANT).await;
        assert_eq!(renewal.source(), Source::Issuer);
        assert_eq!(store.load().await.unwrap().unwrap().certificate(), renewal.certificate());
    }
}
