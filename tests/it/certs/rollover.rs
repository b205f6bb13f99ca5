//! A generated CA's move to a new root, and certificates that follow their issuer.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use lanebus::certs::{
    self, CaRollover, Certificate, DirStore, Error, Identity, Issuer, LocalCa, LocalCaBuilder,
    MemoryStore, Refresher, RemoteIssuer, SigningReply, SigningRequest, Source, Store, StoredCa,
};
use lanebus::{Bus, Lane, Request, Topic};
use parking_lot::Mutex;

use super::rig::*;
use super::support::*;

/// A wall clock that moves only when it is set.
#[derive(Clone)]
struct Calendar(Arc<Mutex<SystemTime>>);

impl Calendar {
    fn new() -> Self {
        Self(Arc::new(Mutex::new(epoch())))
    }

    fn now(&self) -> SystemTime {
        *self.0.lock()
    }

    fn set(&self, time: SystemTime) {
        *self.0.lock() = time;
    }

    /// To this percentage of the root's life.
    fn go_to(&self, percent: u32, root: &Certificate) {
        let life = root.not_after().duration_since(root.not_before()).unwrap();
        self.set(root.not_before() + life * percent / 100);
    }

    fn ca(&self) -> LocalCaBuilder {
        let calendar = self.clone();
        LocalCa::builder(NAMES).clock(move || calendar.now())
    }
}

/// Whether a peer with the one's bundle would accept the other's chain.
fn trusts(peer: &Certificate, other: &Certificate) -> bool {
    let leaf = x509_parser::parse_x509_certificate(&other.chain()[0]).unwrap().1;
    peer.ca_bundle().iter().any(|root| {
        let root = x509_parser::parse_x509_certificate(root).unwrap().1;
        root.subject() == leaf.issuer()
    })
}

fn mark(dir: &Path) -> String {
    fs::read_to_string(dir.join(".lanebus")).unwrap()
}

#[test]
fn any_two_certificates_in_date_trust_each_other_whatever_their_lifetimes_and_the_restarts() {
    for seed in 0..4 {
        let (mut rng, calendar, dir) =
            (fastrand::Rng::with_seed(seed), Calendar::new(), tempfile::tempdir().unwrap());
        let open = || calendar.ca().ca_lifetime(1000 * HOUR).open(dir.path()).unwrap();
        let (mut processes, mut live, mut roots) =
            ([open(), open()], Vec::<Certificate>::new(), Vec::new());
        while calendar.now() < epoch() + 3000 * HOUR {
            // Now and then it is down for much of its life.
            calendar
                .set(calendar.now() + HOUR * if rng.u8(..12) == 0 { 300 } else { rng.u32(..40) });
            let process = &mut processes[rng.usize(..2)];
            if rng.bool() {
                *process = open();
            }
            let new = issue(process, &NAMES, HOUR * (1 << rng.u32(..12))).certificate().clone();
            assert!(new.not_after() > calendar.now() && new.ca_bundle().len() <= 2, "seed {seed}");
            live.retain(|it| it.not_after() > calendar.now());
            assert!(live.iter().all(|old| trusts(old, &new) && trusts(&new, old)), "seed {seed}");
            roots.extend(
                process
                    .certificate()
                    .chain()
                    .iter()
                    .filter(|it| !roots.contains(*it))
                    .cloned()
                    .collect::<Vec<_>>(),
            );
            live.push(new);
        }
        assert!(roots.len() >= 4, "seed {seed}: {}", roots.len());
    }
}

#[test]
fn a_directory_of_version_1_opens_whole_and_moves_to_version_2_at_its_rollover() {
    let (calendar, dir) = (Calendar::new(), tempfile::tempdir().unwrap());
    let copied = Command::new("cp").arg("-RP").arg(data_path("ca-v1/.")).arg(dir.path()).status();
    assert!(copied.unwrap().success());
    let file = |name| fs::read_to_string(dir.path().join(name)).unwrap();
    let stored = Identity::from_pem(file("tls.crt"), file("tls.key"), file("ca.crt")).unwrap();
    let old = stored.certificate();
    let at = |percent| {
        calendar.go_to(percent, old);
        let ca = calendar.ca().open(dir.path()).unwrap();
        let leaf = issue(&ca, &NAMES, DAY).certificate().clone();
        (
            ca.certificate().clone(),
            trusts(old, &leaf),
            leaf.ca_bundle().len(),
            dir.path().join("next.key").exists(),
        )
    };
    assert_eq!(at(49), (old.clone(), true, 1, false));
    assert_eq!(mark(dir.path()), "format=1\nowner=local-ca\n");

    let (announced, ..) = at(50);
    assert_eq!((announced.chain(), announced.ca_bundle().len()), (old.chain(), 2));
    assert_eq!(
        (mark(dir.path()), file("tls.key")),
        ("format=2\nowner=local-ca\n".into(), stored.key_pem())
    );
    assert_eq!(fs::metadata(dir.path().join("next.key")).unwrap().mode() & 0o777, 0o600);
    assert_eq!(at(59), (announced.clone(), true, 1, true));
    assert_eq!(at(60), (announced.clone(), true, 2, true));

    // As a backup that skips links restores it.
    for link in ["..data", "tls.crt", "tls.key", "ca.crt", "next.key"] {
        fs::remove_file(dir.path().join(link)).unwrap();
    }
    assert_eq!(at(79), (announced.clone(), true, 2, true));

    let (switched, by_old_root, roots, has_next_key) = at(80);
    assert_eq!(
        (switched.chain(), by_old_root, roots, has_next_key),
        (&announced.ca_bundle()[1..], false, 2, false)
    );
    assert!(at(99).0.ca_bundle().contains(&old.chain()[0]));
    assert!(!at(100).0.ca_bundle().contains(&old.chain()[0]));
}

#[test]
fn a_ca_of_the_users_own_is_never_replaced() {
    let (calendar, dir) = (Calendar::new(), tempfile::tempdir().unwrap());
    let store = MemoryStore::new();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(StoredCa::new(calendar.ca(), store.clone()).load()).unwrap();
    let generated = runtime.block_on(store.load()).unwrap().unwrap();
    let own =
        Identity::from_pem(fixture("root.crt"), fixture("root.key"), fixture("root.crt")).unwrap();
    runtime.block_on(DirStore::new(dir.path(), "local-ca").save(&own)).unwrap();

    for (ca, root) in [
        (calendar.ca().import(generated.clone()), generated),
        (calendar.ca().open(dir.path()), own),
    ] {
        let (ca, root) = (ca.unwrap(), root.certificate());
        calendar.go_to(90, root);
        assert_eq!(
            (issue(&ca, &NAMES, DAY).certificate().ca_bundle(), ca.certificate()),
            (root.ca_bundle(), root)
        );
    }
}

#[test]
fn a_new_root_that_cannot_be_saved_is_not_handed_out_and_signing_goes_on() {
    let (calendar, dir) = (Calendar::new(), tempfile::tempdir().unwrap());
    let ca = calendar.ca().open(dir.path()).unwrap();
    let old = ca.certificate().clone();
    // Root can write anywhere, but not a file over a directory.
    let obstacle = dir.path().join(".lanebus_tmp");
    fs::create_dir(&obstacle).unwrap();
    calendar.go_to(85, &old);
    assert_eq!(
        (issue(&ca, &NAMES, DAY).certificate().ca_bundle(), ca.certificate()),
        (old.ca_bundle(), &old)
    );

    fs::remove_dir(&obstacle).unwrap();
    let notice = ca.sign(&new_request(&NAMES).1).unwrap().ca_rollover().unwrap().clone();
    assert!(calendar.now() < notice.in_bundles_at() && notice.signs_at() < old.not_after());
    assert_eq!(ca.certificate().ca_bundle_pem(), notice.ca_bundle_pem());
}

#[tokio::test(start_paused = true)]
async fn a_rollover_that_cannot_be_saved_is_an_error_of_each_check() {
    let (mut rig, dir) = (Rig::new(), tempfile::tempdir().unwrap());
    let ca = LocalCa::builder(NAMES).clock(rig.clock.reader()).open(dir.path()).unwrap();
    let obstacle = dir.path().join(".lanebus_tmp");
    fs::create_dir(&obstacle).unwrap();
    rig.clock.jump_to(epoch() + 1830 * DAY);
    let server = rig.start(rig.server().issuer(ca));
    rig.renewal_at_once().await;
    rig.no_renewal_for(2 * MINUTE + SECOND).await;
    assert_eq!(outcomes(&server, "issuer_error"), 3);
    assert!(server.last_error().unwrap().to_string().contains("saving the CA's rollover"));

    fs::remove_dir(&obstacle).unwrap();
    rig.no_renewal_for(MINUTE).await;
    assert!(server.last_error().is_none() && metric(&server, "certs_ca_rollover") > 0.0);
}

#[test]
fn a_certificate_that_came_with_no_notice_ends_before_pins_must_change() {
    let calendar = Calendar::new();
    let ca = calendar.ca().ca_lifetime(365 * DAY).generate().unwrap();
    let old = ca.certificate().clone();
    calendar.go_to(49, &old);
    let leaf = issue(&ca, &NAMES, 120 * DAY);
    calendar.go_to(50, &old);
    let reply = ca.sign(&new_request(&NAMES).1).unwrap();
    assert_eq!(leaf.certificate().not_after(), reply.ca_rollover().unwrap().in_bundles_at());
}

#[tokio::test]
async fn a_ca_of_the_users_own_is_not_overwritten_though_its_store_has_leftovers() {
    let store = MemoryStore::new();
    let ca = StoredCa::new(LocalCa::builder(NAMES), store.clone());
    let old_bundle = ca.load().await.unwrap().certificate().ca_bundle_pem();
    let own =
        |bundle| Identity::from_pem(fixture("root.crt"), fixture("root.key"), bundle).unwrap();

    store.save(&own(old_bundle.clone())).await.unwrap();
    assert!(!fails_with(ca.load().await, "its CA bundle lacks its root").is_permanent());
    assert_eq!(ca.issue(new_request(&NAMES).1).await.unwrap().ca_bundle_pem(), old_bundle);
    assert_eq!(store.load().await.unwrap().unwrap().certificate(), own(old_bundle).certificate());

    let own = own(fixture("root.crt")).with_next_key(fixture("p256.key")).unwrap();
    store.save(&own).await.unwrap();
    assert_eq!(ca.load().await.unwrap().certificate(), own.certificate());
}

#[tokio::test]
async fn a_followed_directory_may_hold_a_next_key_of_its_own() {
    let dir = tempfile::tempdir().unwrap();
    mount_identity(dir.path(), &identity("rsa"));
    fs::write(dir.path().join("next.key"), fixture("p256.key")).unwrap();
    let loaded = DirStore::read_only(dir.path()).load().await.unwrap().unwrap();
    assert_eq!(loaded.certificate(), identity("rsa").certificate());
}

#[tokio::test]
async fn a_store_that_loses_the_next_key_is_an_error_and_signing_goes_on() {
    struct ThreeFiles(MemoryStore);

    impl Store for ThreeFiles {
        async fn load(&self) -> Result<Option<Identity>, Error> {
            self.0.load().await
        }

        async fn save(&self, it: &Identity) -> Result<(), Error> {
            let public = it.certificate();
            self.0
                .save(&Identity::from_pem(
                    public.chain_pem(),
                    it.key_pem(),
                    public.ca_bundle_pem(),
                )?)
                .await
        }
    }

    let calendar = Calendar::new();
    let ca = StoredCa::new(calendar.ca(), ThreeFiles(MemoryStore::new()));
    let old = ca.load().await.unwrap().certificate().clone();
    for percent in [50, 70, 90] {
        calendar.go_to(percent, &old);
        fails_with(ca.load().await, "with its next key");
        assert_eq!(
            ca.issue(new_request(&NAMES).1).await.unwrap().ca_bundle_pem(),
            old.ca_bundle_pem()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_remote_peer_that_pins_its_ca_is_told_while_its_renewals_still_pass() {
    const SIGNING: Topic<Request<SigningRequest, SigningReply>> = Topic::new("signing");
    let mut rig = Rig::on(Bus::builder().lane(Lane::concurrent("signing").topic(&SIGNING)));
    let ca = rig.signer.ca.clone();
    let old = ca.certificate().clone();
    certs::serve_signer(rig.bus.consumer(&SIGNING, "signer"), ca).unwrap();
    let mut notices = rig.bus.consumer(&certs::ca_rollovers("server"), "test").stream().unwrap();
    let start = |rig: &Rig, pins: &str| {
        rig.start(
            rig.server()
                .issuer(RemoteIssuer::new(rig.bus.publisher(&SIGNING).unwrap()))
                .pin_cas(pins),
        )
    };
    let peer = start(&rig, &old.ca_bundle_pem());
    rig.renewal_at_once().await;

    rig.clock.jump_to(epoch() + 1830 * DAY);
    assert_eq!(rig.renewal_within(2 * MINUTE).await.certificate().ca_bundle(), old.ca_bundle());
    let notice = within(INSTANT, notices.recv()).await.unwrap();
    assert!(notice.in_bundles_at() > rig.clock.now() + 360 * DAY);
    assert_eq!(metric(&peer, "certs_unpinned_cas_current"), 1.0);
    assert_eq!(
        serde_json::from_value::<CaRollover>(serde_json::to_value(&notice).unwrap()).unwrap(),
        notice
    );

    peer.stop().await;
    let peer = start(&rig, notice.ca_bundle_pem());
    rig.renewal_at_once().await;
    for time in [notice.in_bundles_at(), notice.signs_at()] {
        assert_eq!(metric(&peer, "certs_unpinned_cas_current"), 0.0);
        rig.clock.jump_to(time);
        let renewal = rig.renewal_within(2 * MINUTE).await;
        assert_eq!(renewal.certificate().ca_bundle_pem(), notice.ca_bundle_pem());
        assert_eq!(trusts(&old, renewal.certificate()), time < notice.signs_at());
    }
    assert_eq!(outcomes(&peer, "rejected"), 0);
}

#[tokio::test(start_paused = true)]
async fn a_long_lived_certificate_is_reissued_at_each_step_that_concerns_it() {
    let mut rig = Rig::new();
    let (ca, mut notices) = (
        rig.signer.ca.clone(),
        rig.bus.consumer(&certs::ca_rollovers("server"), "test").stream().unwrap(),
    );
    let old = ca.certificate().clone();
    let server = rig.start(rig.server().issuer(ca).lifetime(3000 * DAY).renewal_window(0.9..=0.9));
    rig.renewal_at_once().await;

    rig.clock.jump_to(epoch() + 1830 * DAY);
    let notice = within(2 * MINUTE, notices.recv()).await.unwrap();
    rig.no_renewal_for(10 * MINUTE).await;
    // This one came with the notice, and so lasts past the next step.
    server.refresh();
    assert_eq!(rig.renewal_at_once().await.certificate().not_after(), notice.signs_at());
    for (time, by_old_root) in [(notice.in_bundles_at(), true), (notice.signs_at(), false)] {
        rig.clock.jump_to(time);
        let renewal = rig.renewal_within(2 * MINUTE).await;
        assert_eq!(
            (renewal.certificate().ca_bundle().len(), trusts(&old, renewal.certificate())),
            (2, by_old_root)
        );
        rig.no_renewal_for(10 * MINUTE).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_stored_certificate_of_another_ca_is_reissued_but_only_once() {
    let (mut rig, store) = (Rig::new(), MemoryStore::new());
    let other = LocalCa::builder(NAMES).clock(rig.clock.reader()).generate().unwrap();
    store.save(&issue(&other, &NAMES, DAY)).await.unwrap();
    let server = rig.start(rig.server().issuer(rig.signer.ca.clone()).store(store.clone()));
    let first = rig.renewal_at_once().await;
    assert_eq!(
        (first.source(), first.certificate().ca_bundle()),
        (Source::Issuer, rig.signer.ca.certificate().ca_bundle())
    );
    assert_eq!(server.ready().await.unwrap(), *first.certificate());

    // A replica with that CA of its own does the same, and there it ends.
    let replica =
        Refresher::builder("client", NAMES).clock(rig.clock.reader()).issuer(other).store(store);
    let replica = rig.start(replica);
    assert_eq!(rig.renewal_within(2 * MINUTE).await.source(), Source::Store);
    rig.no_renewal_for(HOUR).await;
    assert_eq!(replica.certificate(), server.certificate());
}

#[test]
fn a_lifetime_for_the_ca_that_cannot_work_is_refused() {
    for lifetime in [19 * SECOND, Duration::MAX] {
        fails_with(
            LocalCa::builder(NAMES).ca_lifetime(lifetime).generate(),
            "from 20 s to 100 years",
        );
    }
}

#[test]
fn a_partners_root_in_the_cas_bundle_is_handed_out_throughout() {
    let (calendar, dir) = (Calendar::new(), tempfile::tempdir().unwrap());
    let old = calendar.ca().open(dir.path()).unwrap().certificate().clone();
    calendar.go_to(10, &old);
    let partner = calendar.ca().generate().unwrap().certificate().clone();
    fs::write(dir.path().join("ca.crt"), old.ca_bundle_pem() + &partner.ca_bundle_pem()).unwrap();
    for percent in [10, 50, 60, 80, 100] {
        calendar.go_to(percent, &old);
        let leaf = issue(&calendar.ca().open(dir.path()).unwrap(), &NAMES, DAY);
        assert!(leaf.certificate().ca_bundle().contains(&partner.chain()[0]), "{percent}%");
    }
}

#[tokio::test(start_paused = true)]
async fn certificates_that_ask_to_outlive_a_brief_ca_never_lapse() {
    let rig = Rig::new();
    let ca = LocalCa::builder(NAMES).ca_lifetime(30 * SECOND).clock(rig.clock.reader());
    let server = rig.start(rig.server().issuer(ca.generate().unwrap()));
    for _ in 0..400 {
        assert!(server.ready().await.unwrap().chain_not_after() > rig.clock.now());
        tokio::time::sleep(SECOND / 2).await;
    }
    assert_eq!(outcomes(&server, "rejected"), 0);
}

#[tokio::test(start_paused = true)]
async fn a_running_ca_reports_the_loss_of_its_directory_and_takes_up_a_new_ca_there() {
    let (mut rig, state) = (Rig::new(), tempfile::tempdir().unwrap());
    let open = |rig: &Rig| {
        LocalCa::builder(NAMES).clock(rig.clock.reader()).open(state.path().join("ca")).unwrap()
    };
    let server = rig.start(rig.server().issuer(open(&rig)));
    rig.renewal_at_once().await;
    fs::remove_dir_all(state.path().join("ca")).unwrap();
    rig.no_renewal_for(90 * SECOND).await;
    assert!(server.last_error().unwrap().to_string().contains("gone from its directory"));

    let new = open(&rig);
    assert_eq!(
        rig.renewal_within(MINUTE).await.certificate().ca_bundle(),
        new.certificate().ca_bundle()
    );
}

#[test]
fn a_step_does_not_wait_for_another_process_that_holds_the_directory() {
    let (calendar, dir) = (Calendar::new(), tempfile::tempdir().unwrap());
    let ca = calendar.ca().open(dir.path()).unwrap();
    let (old, held) = (ca.certificate().clone(), fs::File::open(dir.path()).unwrap());
    held.lock().unwrap();
    calendar.go_to(50, &old);
    crate::support::watched(move || {
        assert_eq!(issue(&ca, &NAMES, DAY).certificate().ca_bundle(), old.ca_bundle())
    });
}

/// A store that replicas share, and that can go silent.
#[derive(Clone, Default)]
struct Remote(MemoryStore, Arc<Mutex<bool>>);

impl Store for Remote {
    async fn load(&self) -> Result<Option<Identity>, Error> {
        if *self.1.lock() { std::future::pending().await } else { self.0.load().await }
    }

    async fn save(&self, identity: &Identity) -> Result<(), Error> {
        self.0.save(identity).await
    }

    fn is_shared(&self) -> bool {
        true
    }
}

#[tokio::test(start_paused = true)]
async fn renewals_go_on_while_the_cas_store_is_silent() {
    let (mut rig, store) = (Rig::new(), Remote::default());
    let ca = StoredCa::new(LocalCa::builder(NAMES).clock(rig.clock.reader()), store.clone());
    let _other =
        rig.start(Refresher::builder("client", NAMES).clock(rig.clock.reader()).issuer(ca.clone()));
    let _server = rig.start(rig.server().issuer(ca).lifetime(MINUTE));
    rig.renewal_at_once().await;
    *store.1.lock() = true;
    for _ in 0..5 {
        rig.renewal_within(40 * SECOND).await;
    }

    let dir = tempfile::tempdir().unwrap();
    let in_directory = StoredCa::new(LocalCa::builder(NAMES), DirStore::new(dir.path(), "ca"));
    fails_with(in_directory.load().await, "`LocalCaBuilder::open`");
}

#[tokio::test(start_paused = true)]
async fn what_a_departed_replica_saved_with_other_names_is_replaced_after_ten_minutes() {
    let (mut rig, store) = (Rig::new(), Remote::default());
    let _server = rig.start(rig.server().store(store.clone()));
    rig.renewal_at_once().await;
    store.save(&issue(&rig.signer.ca, &NAMES[..1], DAY)).await.unwrap();
    rig.no_renewal_for(10 * MINUTE).await;
    let own = rig.renewal_within(2 * MINUTE).await;
    assert_eq!(store.load().await.unwrap().unwrap().certificate(), own.certificate());
}

/// A shared store, in which a rival's identity takes the place of the next that is saved.
#[derive(Clone, Default)]
struct Contested(Arc<Mutex<[Option<Identity>; 2]>>);

impl Contested {
    fn empty_until_next_save(&self, rivals: Identity) {
        *self.0.lock() = [None, Some(rivals)];
    }
}

impl Store for Contested {
    async fn load(&self) -> Result<Option<Identity>, Error> {
        Ok(self.0.lock()[0].clone())
    }

    async fn save(&self, identity: &Identity) -> Result<(), Error> {
        let [stored, rivals] = &mut *self.0.lock();
        let has_lost = rivals.is_some();
        *stored = rivals.take().or(Some(identity.clone()));
        if has_lost { Err(Error::conflict("a rival came first")) } else { Ok(()) }
    }

    fn is_shared(&self) -> bool {
        true
    }
}

#[tokio::test]
async fn a_deleted_ca_is_put_back_though_a_newcomer_wins_the_race_to_write() {
    let (calendar, store, newcomers) = (Calendar::new(), Contested::default(), MemoryStore::new());
    let ca = StoredCa::new(calendar.ca(), store.clone());
    let trusted = ca.load().await.unwrap().certificate().clone();
    calendar.go_to(1, &trusted);
    StoredCa::new(calendar.ca(), newcomers.clone()).load().await.unwrap();

    store.empty_until_next_save(newcomers.load().await.unwrap().unwrap());
    assert_eq!(*ca.load().await.unwrap().certificate(), trusted);
    assert_eq!(*store.load().await.unwrap().unwrap().certificate(), trusted);
}

#[tokio::test(start_paused = true)]
async fn a_new_replica_whose_first_save_meets_other_names_replaces_them_at_once() {
    let (rig, store) = (Rig::new(), Contested::default());
    store.empty_until_next_save(issue(&rig.signer.ca, &NAMES[..1], DAY));
    let server = rig.start(rig.server().store(store.clone()));
    tokio::time::sleep(10 * SECOND).await;
    assert_eq!(
        store.load().await.unwrap().map(|it| it.certificate().clone()),
        server.certificate()
    );
}
