//! Following a directory that something else updates.

use std::fs;
use std::path::Path;

use lanebus::certs::{DirStore, Refresher, Source};

use super::rig::*;
use super::support::*;

const CHECK: std::time::Duration = std::time::Duration::from_millis(5050);

fn follow(rig: &Rig, dir: &Path) -> Refresher {
    rig.start(Refresher::follower("server", DirStore::read_only(dir)).clock(rig.clock.reader()))
}

#[tokio::test(start_paused = true)]
async fn a_directory_swapped_three_times_is_seen_each_time() {
    let (mut rig, dir) = (Rig::new(), tempfile::tempdir().unwrap());
    let server = follow(&rig, dir.path());
    rig.no_renewal_for(MINUTE).await;
    for leaf in ["p256", "rsa", "ed25519", "p384"] {
        mount_identity(dir.path(), &identity(leaf));
        let renewal = rig.renewal_within(CHECK).await;
        assert_eq!(
            (renewal.certificate(), renewal.source()),
            (identity(leaf).certificate(), Source::Store)
        );
    }
    rig.no_renewal_for(MINUTE).await;
    assert_eq!((outcomes(&server, "loaded"), server.next_renewal()), (4, None));
}

#[tokio::test(start_paused = true)]
async fn a_new_certificate_with_the_old_key_leaves_the_last_good_pair_in_use() {
    let (mut rig, dir) = (Rig::new(), tempfile::tempdir().unwrap());
    mount_identity(dir.path(), &identity("p256"));
    let server = follow(&rig, dir.path());
    rig.renewal_at_once().await;

    fs::write(dir.path().join("tls.crt"), chain("rsa")).unwrap();
    rig.no_renewal_for(10 * MINUTE).await;
    assert_eq!(server.certificate().as_ref(), Some(identity("p256").certificate()));
    assert!(outcomes(&server, "store_error") > 0);

    fs::write(dir.path().join("tls.key"), fixture("rsa.key")).unwrap();
    assert_eq!(rig.renewal_within(CHECK).await.certificate(), identity("rsa").certificate());
}

#[tokio::test(start_paused = true)]
async fn a_change_to_the_ca_bundle_alone_is_reloaded() {
    let bundle = fixture("root.crt") + &fixture("other-root.crt");
    for owned in [false, true] {
        let (mut rig, dir) = (Rig::new(), tempfile::tempdir().unwrap());
        let store = DirStore::new(dir.path(), "server");
        lanebus::certs::Store::save(&store, &identity("p256")).await.unwrap();
        let _server = if owned {
            rig.start(rig.server().store(store).check_interval(5 * SECOND))
        } else {
            follow(&rig, dir.path())
        };
        let old = rig.renewal_at_once().await;
        fs::write(dir.path().join("ca.crt"), &bundle).unwrap();
        let new = rig.renewal_within(CHECK).await;
        assert_eq!(new.certificate().ca_bundle_pem(), bundle);
        assert_eq!(new.certificate().chain(), old.certificate().chain());
    }
}

#[tokio::test(start_paused = true)]
async fn an_emptied_ca_bundle_is_followed_only_with_a_new_certificate() {
    let (mut rig, dir) = (Rig::new(), tempfile::tempdir().unwrap());
    mount_identity(dir.path(), &identity("p256"));
    let _server = follow(&rig, dir.path());
    rig.renewal_at_once().await;
    fs::write(dir.path().join("ca.crt"), "").unwrap();
    rig.no_renewal_for(MINUTE).await;

    mount(dir.path(), &[("tls.crt", &chain("rsa")), ("tls.key", &fixture("rsa.key"))]);
    assert!(rig.renewal_within(CHECK).await.certificate().ca_bundle().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_certificate_is_followed_only_while_it_is_in_date() {
    let (mut rig, dir) = (Rig::new(), tempfile::tempdir().unwrap());
    let [expired, early] = [epoch() - 2 * HOUR, epoch() + 5 * MINUTE + 30 * SECOND].map(|issued| {
        rig.clock.jump_to(issued);
        issue(&rig.signer.ca, &NAMES, HOUR)
    });
    rig.clock.jump_to(epoch());
    mount_identity(dir.path(), &identity("p256"));
    let _server = follow(&rig, dir.path());
    rig.renewal_at_once().await;

    mount_identity(dir.path(), &expired);
    rig.no_renewal_for(11 * SECOND).await;
    mount_identity(dir.path(), &early);
    rig.no_renewal_for(18 * SECOND).await;
    assert_eq!(rig.renewal_within(2 * SECOND).await.certificate(), early.certificate());
}

#[tokio::test(start_paused = true)]
async fn a_paused_follower_keeps_what_it_has() {
    let (mut rig, dir) = (Rig::new(), tempfile::tempdir().unwrap());
    mount_identity(dir.path(), &identity("p256"));
    let server = follow(&rig, dir.path());
    rig.renewal_at_once().await;
    server.pause();
    mount_identity(dir.path(), &identity("rsa"));
    rig.no_renewal_for(MINUTE).await;
    server.resume();
    assert_eq!(rig.renewal_at_once().await.certificate(), identity("rsa").certificate());
}
