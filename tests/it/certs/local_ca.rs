//! What the local CA signs and refuses.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use lanebus::certs::{ErrorKind, Identity, LocalCa, SigningReply, SigningRequest};
use serde_json::json;

use super::support::*;

#[test]
fn signs_only_the_names_it_allows() {
    let ca = LocalCa::builder([
        "API.example.com.",
        "*.svc.example.com",
        "::1",
        "spiffe://example.com/agent",
    ]);
    let ca = ca.generate().unwrap();
    for name in [
        "api.example.com",
        "a.svc.example.com",
        "*.svc.example.com",
        "::1",
        "spiffe://example.com/agent",
    ] {
        assert_eq!(issue(&ca, &[name], HOUR).certificate().names(), [name]);
    }
    let refused = [
        "example.com",
        "*.example.com",
        "svc.example.com",
        ".svc.example.com",
        "a.b.svc.example.com",
        "asvc.example.com",
        "api.example.com.example.org",
        "a b.svc.example.com",
        "127.0.0.1",
        "spiffe://example.com/agent/2",
    ];
    for name in refused {
        let error = fails_with(ca.sign(&new_request(&["api.example.com", name]).1), name);
        assert_eq!((error.kind(), error.is_permanent()), (ErrorKind::Denied, true), "{name}");
    }
}

#[test]
fn a_request_gets_no_subject_or_extension_of_its_own_choosing() {
    for key in ["rsa", "p384", "ed25519"] {
        let reply =
            new_ca().sign(&SigningRequest::new(fixture(&format!("{key}-wants-ca.csr")))).unwrap();
        let identity = with_key(&reply, &fixture(&format!("{key}.key")));
        let (_, leaf) =
            x509_parser::parse_x509_certificate(&identity.certificate().chain()[0]).unwrap();
        assert!(!leaf.is_ca());
        assert_eq!(leaf.subject().to_string(), "CN=localhost");
    }
}

#[test]
fn a_bad_request_is_refused_for_good() {
    let mut altered = fixture("ed25519-wants-ca.csr");
    let in_signature = altered.find("\n-----END").unwrap() - 20;
    let other = if altered[in_signature..].starts_with('A') { "B" } else { "A" };
    altered.replace_range(in_signature..=in_signature, other);
    let cases = [
        (altered, "signature does not verify"),
        (fixture("no-names.csr"), "no subject alternative name"),
        (fixture("email.csr"), "admin@example.com"),
        (fixture("rsa-1024.csr"), "under 2048 bits"),
        (fixture("root.crt"), "no signing request found"),
        (to_pem("CERTIFICATE REQUEST", b"hello"), "not PKCS#10"),
    ];
    for (csr, expected) in cases {
        assert!(fails_with(new_ca().sign(&SigningRequest::new(csr)), expected).is_permanent());
    }
}

#[test]
fn a_uri_cannot_pass_for_another_kind_of_name() {
    for text in ["localhost", "::1"] {
        let mut params = rcgen::CertificateParams::default();
        params.subject_alt_names = vec![rcgen::SanType::URI(text.try_into().unwrap())];
        let csr = params.serialize_request(&rcgen::KeyPair::generate().unwrap());
        let request = SigningRequest::new(to_pem("CERTIFICATE REQUEST", csr.unwrap().der()));
        assert_eq!(request.names().unwrap(), [format!("URI({text})")]);
    }
}

#[test]
fn a_huge_name_makes_no_huge_error() {
    let name = format!("spiffe://{}", "x".repeat(1 << 20));
    let error = fails_with(new_ca().sign(&new_request(&[&name]).1), "not allowed");
    assert!(error.to_string().len() < 5000);
}

#[test]
fn lifetimes_are_as_asked_within_its_limits() {
    let ca = LocalCa::builder(NAMES).max_lifetime(30 * DAY).clock(epoch).generate().unwrap();
    let cases = [
        (Duration::ZERO, 2 * SECOND, Duration::ZERO),
        (20 * SECOND, 20 * SECOND, 2 * SECOND),
        (DAY, DAY, 5 * MINUTE),
        (Duration::MAX, 30 * DAY, 5 * MINUTE),
    ];
    for (asked, given, backdated) in cases {
        let identity = issue(&ca, &NAMES, asked);
        assert_eq!(identity.certificate().not_before(), epoch() - backdated);
        assert_eq!(identity.certificate().not_after(), epoch() - backdated + given);
    }
}

#[test]
fn nothing_outlives_the_ca() {
    let days = Arc::new(AtomicU32::new(0));
    let elapsed = days.clone();
    let ca = LocalCa::builder(NAMES)
        .clock(move || epoch() + DAY * elapsed.load(Ordering::SeqCst))
        .generate()
        .unwrap();
    days.store(3650, Ordering::SeqCst);
    assert_eq!(
        issue(&ca, &NAMES, 30 * DAY).certificate().not_after(),
        ca.certificate().not_after()
    );
    days.store(3660, Ordering::SeqCst);
    assert!(fails_with(ca.sign(&new_request(&NAMES).1), "has expired").is_permanent());
}

#[test]
fn a_ca_kept_in_a_directory_is_the_same_for_everyone_who_opens_it() {
    let state = tempfile::tempdir().unwrap();
    let open = || LocalCa::builder(NAMES).open(state.path().join("ca"));
    let racers = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(open)).map(|racer| racer.join().unwrap())
    });
    let reopened = open().unwrap();
    for racer in racers {
        assert_eq!(racer.unwrap().certificate(), reopened.certificate());
    }

    let key = state.path().join("ca/tls.key");
    std::fs::write(&key, "damaged").unwrap();
    fails_with(open(), "tls.key: no private key found");
    assert_eq!(std::fs::read_to_string(&key).unwrap(), "damaged");
}

#[test]
fn a_ca_whose_links_or_files_are_lost_is_never_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let open = || LocalCa::builder(NAMES).open(dir.path());
    let first = open().unwrap();
    // As a backup that skips links restores it.
    for link in ["..data", "tls.crt", "tls.key", "ca.crt"] {
        std::fs::remove_file(dir.path().join(link)).unwrap();
    }
    assert_eq!(open().unwrap().certificate(), first.certificate());

    std::fs::remove_dir_all(dir.path().join("..data").canonicalize().unwrap()).unwrap();
    fails_with(open(), "has lost its files");
}

#[test]
fn an_imported_intermediate_goes_into_the_chain() {
    let ca = Identity::from_pem(
        fixture("intermediate.crt"),
        fixture("intermediate.key"),
        fixture("root.crt"),
    );
    let issued = issue(&LocalCa::builder(NAMES).import(ca.unwrap()).unwrap(), &NAMES, HOUR);
    assert!(issued.certificate().chain_pem().ends_with(&fixture("intermediate.crt")));
    assert_eq!(issued.certificate().ca_bundle_pem(), fixture("root.crt"));
}

#[test]
fn a_ca_that_cannot_work_is_refused_when_it_is_built() {
    let two_dc =
        Identity::from_pem(fixture("two-dc-root.crt"), fixture("two-dc-root.key"), "").unwrap();
    fails_with(LocalCa::builder(NAMES).import(two_dc), "repeats an attribute");
    fails_with(LocalCa::builder(NAMES).import(identity("p256")), "not a CA");
    fails_with(
        LocalCa::builder(["localhost:443"]).generate(),
        "\"localhost:443\" is not a DNS name",
    );
    fails_with(LocalCa::builder([""; 0]).generate(), "at least one");
    fails_with(LocalCa::builder(NAMES).max_lifetime(SECOND).generate(), "under the minimum");
}

#[test]
fn requests_and_replies_cross_as_plain_json() {
    let request = new_request(&NAMES).1.with_lifetime(20 * SECOND);
    let sent = serde_json::to_value(&request).unwrap();
    assert_eq!(sent, json!({"csr": request.csr_pem(), "lifetime_seconds": 20}));
    let received: SigningRequest = serde_json::from_value(sent).unwrap();
    assert_eq!(received, request);
    assert_eq!(received.names().unwrap(), NAMES);

    let reply = new_ca().sign(&received).unwrap();
    let sent = serde_json::to_value(&reply).unwrap();
    assert_eq!(sent, json!({"chain": reply.chain_pem(), "ca_bundle": reply.ca_bundle_pem()}));
    assert_eq!(serde_json::from_value::<SigningReply>(sent).unwrap(), reply);

    let from_a_later_version = json!({"csr": "text", "profile": "unknown here"});
    assert_eq!(
        serde_json::from_value::<SigningRequest>(from_a_later_version).unwrap(),
        SigningRequest::new("text")
    );
}
