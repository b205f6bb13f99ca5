//! What really ends: the chain, and the stored copy.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use lanebus::certs::{Error, ErrorKind, Identity, LocalCa, MemoryStore, Refresher, Store};

use super::rig::*;
use super::support::*;

fn seconds(time: SystemTime) -> f64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs_f64()
}

#[test]
fn a_chain_ends_with_the_first_certificate_on_its_longest_lasting_path() {
    let day = |days| epoch() + days * DAY;
    let (root, stranger, namesake) =
        (Party::new("root"), Party::new("stranger"), Party::new("root"));
    let (intermediate, leaf) = (Party::new("intermediate"), Party::new("leaf"));
    let chain =
        |ends| leaf.signed_by(&intermediate, day(90)) + &intermediate.signed_by(&root, day(ends));
    let own = |party: &Party, ends| party.signed_by(party, day(ends));
    for (case, (chain, bundle, ends)) in [
        (chain(900), own(&root, 900), 90),
        (chain(10), own(&root, 900), 10),
        (chain(10), String::new(), 10),
        (chain(900), own(&root, 20), 20),
        // Peers are sent the old intermediate, whatever else this bundle has.
        (chain(10), intermediate.signed_by(&root, day(900)) + &own(&root, 900), 10),
        // Roots that it does not chain to, by their name or by their key.
        (chain(900), own(&stranger, 1) + &own(&namesake, 2) + &own(&root, 900), 90),
        (chain(900), own(&namesake, 900) + &own(&root, 20), 20),
        // A root that has been reissued, and one that is cross-signed for old clients.
        (chain(900), own(&root, 20) + &own(&root, 30), 30),
        (chain(900) + &root.signed_by(&stranger, day(1)), own(&root, 900), 90),
        // A later copy of the root is of no use to a peer that trusts only the bundle's.
        (chain(900) + &root.signed_by(&stranger, day(900)), own(&root, 20), 20),
        (chain(900) + &own(&root, 900), own(&root, 20), 20),
        (chain(900), root.signed_by(&intermediate, day(900)).repeat(500), 90),
    ]
    .into_iter()
    .enumerate()
    {
        let identity = Identity::from_pem(chain, leaf.key_pem(), bundle).unwrap();
        assert_eq!(identity.certificate().chain_not_after(), day(ends), "case {case}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_followers_metrics_give_the_end_of_its_intermediate() {
    let (mut rig, store) = (Rig::new(), MemoryStore::new());
    let [root, intermediate, leaf] = ["root", "intermediate", "leaf"].map(Party::new);
    let chain = leaf.signed_by(&intermediate, epoch() + 90 * DAY)
        + &intermediate.signed_by(&root, epoch() + DAY);
    store.save(&Identity::from_pem(chain, leaf.key_pem(), "").unwrap()).await.unwrap();
    let follower = rig.start(Refresher::follower("server", store).clock(rig.clock.reader()));
    rig.renewal_at_once().await;
    let ends = ["expiry", "chain_expiry", "ca_expiry"]
        .map(|it| metric(&follower, &format!("certs_{it}_timestamp")));
    assert_eq!(ends, [90, 1, 1].map(|days| seconds(epoch() + days * DAY)));
}

#[tokio::test(start_paused = true)]
async fn while_saves_fail_the_stored_certificates_end_and_the_error_are_shown() {
    #[derive(Default)]
    struct Disk(MemoryStore, AtomicBool);

    impl Store for Disk {
        async fn load(&self) -> Result<Option<Identity>, Error> {
            self.0.load().await
        }

        async fn save(&self, identity: &Identity) -> Result<(), Error> {
            match self.1.load(Ordering::SeqCst) {
                true => Err(Error::retryable("the disk is full")),
                false => self.0.save(identity).await,
            }
        }
    }

    let (mut rig, disk) = (Rig::new(), Arc::new(Disk::default()));
    let server = rig.start(rig.server().store(Arc::clone(&disk)).lifetime(HOUR));
    let shown = || {
        let error = server.last_error().map(|error| error.to_string());
        (metric(&server, "certs_stored_expiry"), metric(&server, "certs_save_consecutive"), error)
    };
    let stored = rig.renewal_at_once().await;
    assert_eq!(shown(), (0.0, 0.0, None));
    assert_eq!(
        metric(&server, "certs_ca_expiry"),
        seconds(rig.signer.ca.certificate().not_after())
    );

    disk.1.store(true, Ordering::SeqCst);
    rig.renewal_within(HOUR).await;
    rig.no_renewal_for(2 * MINUTE + SECOND).await;
    assert_eq!(
        shown(),
        (seconds(stored.certificate().not_after()), 3.0, Some("the disk is full".into()))
    );
    assert!(server.is_failing_to_save());

    disk.1.store(false, Ordering::SeqCst);
    rig.no_renewal_for(MINUTE).await;
    assert_eq!(shown(), (0.0, 0.0, None));
}

#[tokio::test]
async fn a_wildcard_that_no_peer_would_match_is_refused_with_the_cause() {
    let error = Refresher::builder("server", ["*.internal"]).start(&Rig::new().bus);
    assert_eq!(fails_with(error, "need two labels after a star").kind(), ErrorKind::InvalidOption);
    let ca = LocalCa::builder(["*.internal"]).generate().unwrap();
    assert!(
        fails_with(ca.sign(&new_request(&["*.internal"]).1), "would never match").is_permanent()
    );
    ca.sign(&new_request(&["agent.internal"]).1).unwrap();
}
