//! Issuers and stores that misbehave.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use lanebus::certs::{Error, Identity, MemoryStore, SigningReply, Store};
use parking_lot::Mutex;

use super::rig::*;
use super::support::*;

#[tokio::test(start_paused = true)]
async fn a_bad_reply_keeps_the_old_certificate_and_backs_off() {
    let cases = [
        (Answer::Reply(|_, _| SigningReply::new("<html>", "")), "no certificate found"),
        (
            Answer::Reply(|signer, _| signer.ca.sign(&new_request(&NAMES).1).unwrap()),
            "does not match the private key",
        ),
        (
            Answer::Reply(|_, request| {
                Signer::sign_edited(&request, |params| params.subject_alt_names.truncate(1))
            }),
            r#"names ["localhost"], not"#,
        ),
        (
            Answer::Reply(|_, request| {
                let extra = rcgen::SanType::Rfc822Name("a@example.com".try_into().unwrap());
                Signer::sign_edited(&request, |params| params.subject_alt_names.push(extra))
            }),
            "a@example.com",
        ),
        (
            Answer::Reply(|signer, request| {
                SigningReply::new(
                    signer.ca.sign(&request).unwrap().chain_pem(),
                    fixture("root.crt"),
                )
            }),
            "does not verify",
        ),
        (
            Answer::Reply(|signer, request| {
                SigningReply::new(signer.ca.sign(&request).unwrap().chain_pem(), "")
            }),
            "no unexpired CA",
        ),
        (
            Answer::Reply(|_, request| {
                let code_signing = rcgen::ExtendedKeyUsagePurpose::CodeSigning;
                Signer::sign_edited(&request, |params| {
                    params.extended_key_usages.push(code_signing)
                })
            }),
            "does not verify",
        ),
        (Answer::Dated(-600, -60), "expired"),
        (Answer::Dated(600, 60), "ends before it begins"),
        (Answer::Dated(86_400, 172_800), "is a clock wrong?"),
        (Answer::Dated(-7200, 3600), "already due"),
    ];
    for (answer, expected) in cases {
        let errors = Arc::new(Mutex::new(Vec::new()));
        let seen = errors.clone();
        let bus = lanebus::Bus::builder().on_failure(move |failure| {
            seen.lock().extend(failure.error().map(ToString::to_string))
        });
        let (mut rig, store) = (Rig::on(bus), MemoryStore::new());
        let server = rig.start(rig.server().store(store.clone()));
        let old = rig.renewal_at_once().await;

        rig.signer.will([answer]);
        server.refresh();
        rig.no_renewal_for(35 * MINUTE).await;
        assert_eq!(server.certificate().as_ref(), Some(old.certificate()), "{expected}");
        assert_eq!(store.load().await.unwrap().unwrap().certificate(), old.certificate());
        assert_backs_off(&rig.signer.gaps()[1..]);
        assert_eq!(outcomes(&server, "rejected"), rig.signer.calls() - 1);
        let first_error = errors.lock()[0].clone();
        assert!(first_error.contains(expected), "{first_error}");

        rig.signer.will([Answer::Sign]);
        rig.renewal_within(10 * MINUTE).await;
    }
}

#[tokio::test(start_paused = true)]
async fn certificates_that_arrive_already_due_are_used_if_better_and_never_loop() {
    let mut rig = Rig::new();
    rig.signer.will([Answer::Dated(-3600, 60)]);
    let _server = rig.start(rig.server());
    let mut previous = rig.renewal_at_once().await;
    for _ in 0..10 {
        let next = rig.renewal_within(MINUTE).await;
        assert!(rig.clock.now() < previous.certificate().not_after());
        previous = next;
    }
    assert!(rig.signer.gaps().iter().all(|&gap| gap > 23.0), "{:?}", rig.signer.gaps());
}

#[tokio::test(start_paused = true)]
async fn a_certificate_for_clients_only_is_accepted() {
    let mut rig = Rig::new();
    rig.signer.will([Answer::Reply(|_, request| {
        let client_auth = rcgen::ExtendedKeyUsagePurpose::ClientAuth;
        Signer::sign_edited(&request, |params| params.extended_key_usages.push(client_auth))
    })]);
    let _server = rig.start(rig.server());
    assert_eq!(rig.renewal_at_once().await.certificate().names(), NAMES);
}

#[tokio::test(start_paused = true)]
async fn with_pinned_cas_another_signers_reply_is_rejected() {
    let mut rig = Rig::new();
    rig.signer.will([Answer::Dated(0, 3600), Answer::Sign]);
    let pinned = rig.signer.ca.certificate().ca_bundle_pem();
    let server = rig.start(rig.server().pin_cas(&pinned));
    assert_eq!(rig.renewal_within(6 * SECOND).await.certificate().ca_bundle_pem(), pinned);
    assert_eq!(outcomes(&server, "rejected"), 1);
}

#[tokio::test(start_paused = true)]
async fn with_pinned_cas_a_reply_cannot_add_a_ca_to_trust() {
    let with_another_ca = Answer::Reply(|signer, request| {
        let genuine = signer.ca.sign(&request).unwrap();
        let bundle = fixture("other-root.crt") + genuine.ca_bundle_pem();
        SigningReply::new(genuine.chain_pem(), bundle)
    });
    let mut rig = Rig::new();
    rig.signer.will([with_another_ca]);
    let own = rig.signer.ca.certificate().ca_bundle_pem();
    let server = rig.start(rig.server().pin_cas(&own));
    rig.no_renewal_for(SECOND).await;
    assert_eq!(outcomes(&server, "rejected"), 1);
    within(INSTANT, server.stop()).await;

    let _server = rig.start(rig.server().pin_cas(own + &fixture("other-root.crt")));
    let renewal = rig.renewal_at_once().await;
    assert_eq!(renewal.certificate().ca_bundle().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn an_issuer_that_is_down_is_asked_less_and_less_often() {
    let mut rig = Rig::new();
    rig.signer.will([Answer::Fail]);
    let server = rig.start(rig.server());
    rig.no_renewal_for(35 * MINUTE).await;
    assert_backs_off(&rig.signer.gaps());
    assert_eq!(outcomes(&server, "issuer_error"), rig.signer.calls());
}

#[tokio::test(start_paused = true)]
async fn an_attempt_gets_five_minutes() {
    let mut rig = Rig::new();
    rig.signer.will([Answer::Hang, Answer::Sign]);
    let server = rig.start(rig.server());
    rig.no_renewal_for(5 * MINUTE + 4 * SECOND).await;
    rig.renewal_within(2 * SECOND).await;
    assert_eq!(outcomes(&server, "timeout"), 1);
}

struct BrokenStore {
    inner: MemoryStore,
    broken: AtomicBool,
    /// What `save` returns while it is broken.
    verdict: Result<(), Error>,
}

impl BrokenStore {
    fn new(verdict: Result<(), Error>) -> Arc<Self> {
        Arc::new(Self { inner: MemoryStore::new(), broken: AtomicBool::new(true), verdict })
    }
}

impl Store for BrokenStore {
    async fn load(&self) -> Result<Option<Identity>, Error> {
        self.inner.load().await
    }

    async fn save(&self, identity: &Identity) -> Result<(), Error> {
        if self.broken.load(Ordering::SeqCst) {
            self.verdict.clone()
        } else {
            self.inner.save(identity).await
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_that_fails_or_forgets_costs_no_second_certificate() {
    for verdict in [Err(Error::retryable("the disk is full")), Ok(())] {
        let (mut rig, store) = (Rig::new(), BrokenStore::new(verdict));
        let server = rig.start(rig.server().store(store.clone()));
        let issued = rig.renewal_at_once().await;
        rig.no_renewal_for(10 * MINUTE + SECOND).await;
        assert_eq!(outcomes(&server, "store_error"), 11);

        store.broken.store(false, Ordering::SeqCst);
        rig.no_renewal_for(MINUTE).await;
        assert_eq!(store.load().await.unwrap().unwrap().certificate(), issued.certificate());
        assert_eq!(rig.signer.calls(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_disk_does_not_delay_renewals() {
    let mut rig = Rig::new();
    let store = BrokenStore::new(Err(Error::retryable("the disk is full")));
    let _server = rig.start(rig.server().store(store).lifetime(20 * SECOND));
    for _ in 0..10 {
        rig.renewal_within(10 * SECOND).await;
    }
}
