//! PEM as people have it. The files come from `tests/data/certs/make.sh`.

use lanebus::certs::{ErrorKind, Identity};

use super::support::*;

#[test]
fn every_key_format_and_algorithm_is_read_and_written_back() {
    let keys = [
        ("rsa", "rsa.key", "RSA PRIVATE KEY"),
        ("rsa", "rsa-pkcs8.key", "PRIVATE KEY"),
        ("p256", "p256.key", "EC PARAMETERS"),
        ("p256", "p256-pkcs8.key", "PRIVATE KEY"),
        ("p384", "p384.key", "EC PRIVATE KEY"),
        ("p384", "p384-pkcs8.key", "PRIVATE KEY"),
        ("ed25519", "ed25519.key", "PRIVATE KEY"),
    ];
    for (leaf, file, first_block) in keys {
        let key = fixture(file);
        assert!(key.starts_with(&format!("-----BEGIN {first_block}-----")), "{file}");
        let identity = Identity::from_pem(chain(leaf), &key, fixture("root.crt")).unwrap();
        assert_eq!(identity.certificate().names(), NAMES);
        assert_eq!(identity.certificate().chain_pem(), chain(leaf));
        assert_eq!(identity.certificate().ca_bundle_pem(), fixture("root.crt"));
        assert!(key.ends_with(&identity.key_pem()), "{file}");
    }
}

#[test]
fn files_as_people_save_them_give_the_clean_result() {
    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }
    type Save = fn(&str) -> Vec<u8>;
    let ways: [(&str, Save); 12] = [
        ("CRLF", |text| text.replace('\n', "\r\n").into()),
        ("CR", |text| text.replace('\n', "\r").into()),
        ("a mark", |text| format!("\u{feff}{text}").into()),
        ("a mark on each block", |text| text.replace("-----BEGIN", "\u{feff}-----BEGIN").into()),
        ("UTF-16LE", |text| utf16(&format!("\u{feff}{text}"), u16::to_le_bytes)),
        ("UTF-16BE", |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes)),
        ("UTF-16 with no mark", |text| utf16(text, u16::to_le_bytes)),
        ("Latin-1 text first", |text| [b"Z\xfcrich office\n", text.as_bytes()].concat()),
        ("indented", |text| text.replace('\n', "\n    ").into()),
        ("trailing spaces and blank lines", |text| text.replace('\n', " \t\n\n").into()),
        ("no final newlines", |text| text.replace("-----\n-----", "----------").trim_end().into()),
        ("one line", |text| text.replace('\n', " ").into()),
    ];
    let clean = identity("p256");
    for (way, save) in ways {
        let read = Identity::from_pem(
            save(&chain("p256")),
            save(&fixture("p256.key")),
            save(&fixture("root.crt")),
        )
        .unwrap_or_else(|error| panic!("{way}: {error}"));
        assert_eq!(read.certificate(), clean.certificate(), "{way}");
        assert_eq!(read.key_pem(), clean.key_pem(), "{way}");
    }
}

#[test]
fn text_keys_and_repeats_around_the_certificates_are_passed_over() {
    let (key, combined) = (fixture("p256.key"), fixture("p256-from-pkcs12.pem"));
    let with_text = fixture("p256-text.crt") + &fixture("intermediate.crt");
    let repeated = fixture("p256.crt") + &chain("p256");
    for (chain, key) in [(&with_text, &key), (&combined, &combined), (&repeated, &key)] {
        let read = Identity::from_pem(chain, key, fixture("root.crt")).unwrap();
        assert_eq!(read.certificate(), identity("p256").certificate());
    }
}

#[test]
fn an_encrypted_key_is_named_as_such() {
    for file in ["encrypted-pkcs8.key", "encrypted-pkcs1.key"] {
        let error = fails_with(Identity::from_pem(chain("rsa"), fixture(file), ""), "is encrypted");
        assert!(error.to_string().starts_with("tls.key: line 1: "), "{error}");
        assert_eq!(error.kind(), ErrorKind::Invalid);
    }
}

#[test]
fn a_chain_in_the_wrong_order_is_named_as_such() {
    let read = |order: [&str; 3]| {
        Identity::from_pem(
            order.map(|name| fixture(&format!("{name}.crt"))).concat(),
            fixture("p256.key"),
            "",
        )
    };
    assert_eq!(read(["p256", "intermediate", "root"]).unwrap().certificate().chain().len(), 3);
    fails_with(
        read(["root", "intermediate", "p256"]),
        "wrong order: the key's own certificate must come first, but is number 3",
    );
    fails_with(
        read(["p256", "root", "intermediate"]),
        "wrong order: certificate 1 must be followed by its issuer, which is number 3",
    );
}

#[test]
fn a_bad_chain_gets_its_cause_and_place() {
    let good = chain("p256");
    let second = fixture("p256.crt").lines().count() + 1;
    let cases: [(Vec<u8>, String); 11] = [
        (b"".into(), "no certificate found".into()),
        (chain("rsa").into(), "the certificate does not match the private key".into()),
        (
            fixture("p256.key").into(),
            "no certificate found; line 1 has EC PARAMETERS instead".into(),
        ),
        (
            good[..good.len() - 100].into(),
            format!("line {second}: the CERTIFICATE block has no END line"),
        ),
        (good[1..].into(), format!("line {}: an END line has no BEGIN line", second - 1)),
        (
            good.replacen("MII", "M!I", 1).into(),
            "line 1: the CERTIFICATE block is not valid base64".into(),
        ),
        (to_pem("CERTIFICATE", b"hello").into(), "line 1: not an X.509 certificate".into()),
        (
            std::fs::read(data_path("pem/p256.der")).unwrap(),
            "no certificate found; this looks like DER".into(),
        ),
        (base64(good.as_bytes()).into(), "no certificate found; this is PEM encoded again".into()),
        (good.repeat(9).into(), "a chain of 18 certificates is over the limit of 16".into()),
        (vec![b'\n'; (4 << 20) + 1], "larger than the limit of 4 MiB".into()),
    ];
    for (chain, expected) in cases {
        fails_with(
            Identity::from_pem(chain, fixture("p256.key"), ""),
            &format!("tls.crt: {expected}"),
        );
    }
}

#[test]
fn a_bad_key_or_bundle_gets_its_cause_and_place() {
    let key = fixture("p256.key");
    fails_with(
        Identity::from_pem(chain("p521"), fixture("p521.key"), ""),
        "tls.key: the key is damaged, or is not RSA",
    );
    fails_with(Identity::from_pem(chain("p256"), key.repeat(2), ""), "is a second key");
    fails_with(
        Identity::from_pem(chain("p256"), chain("p256"), ""),
        "tls.key: no private key found",
    );
    fails_with(
        Identity::from_pem(chain("p256"), key, "404 Not Found"),
        "ca.crt: no certificate found",
    );
}

#[test]
fn no_damage_makes_a_panic_or_puts_the_key_in_a_message() {
    let clean = [chain("p256"), fixture("p256-pkcs8.key"), fixture("root.crt")];
    let digits: String = clean[1].lines().filter(|line| !line.starts_with('-')).collect();
    let mut rng = fastrand::Rng::with_seed(7);
    for _ in 0..1000 {
        let mut files = clean.clone().map(String::into_bytes);
        let file = &mut files[rng.usize(..3)];
        let at = rng.usize(..file.len());
        match rng.u8(..3) {
            0 => file[at] = rng.alphanumeric() as u8,
            1 => file[at] = rng.u8(..),
            _ => drop(file.drain(at..rng.usize(at..=file.len()))),
        }
        let [chain, key, ca_bundle] = files;
        let shown = format!("{:?}", Identity::from_pem(chain, key, ca_bundle));
        assert!((12..digits.len()).all(|end| !shown.contains(&digits[end - 12..end])), "{shown}");
    }
}
