use lanebus::pull_secrets::{ErrorKind, ImageName, RegistryKey, Store};
use serde_json::Value;

use super::{cases, image, pod, updated};

/// The keys that match, with one secret for each key.
fn matches(keys: &[&str], name: &str) -> Vec<String> {
    let store = Store::new();
    for (index, key) in keys.iter().enumerate() {
        store.apply(&updated(&format!("prod/shop/s{index}"), &[(key, "user")]));
    }
    let workload = pod(&[]).with_pull_secrets((0..keys.len()).map(|index| format!("s{index}")));
    store.lookup(&workload, &image(name)).iter().map(|found| found.registry().to_string()).collect()
}

#[test]
fn keys_match_as_in_kubelet() {
    fn texts(list: &Value) -> Vec<&str> {
        list.as_array().unwrap().iter().map(|text| text.as_str().unwrap()).collect()
    }
    let cases = cases(include_str!("../../data/pull_secrets/image-matching.jsonl"));
    assert_eq!(cases.len(), 42);
    for case in &cases {
        let found = matches(&texts(&case["keys"]), case["image"].as_str().unwrap());
        assert_eq!(found, texts(&case["matches"]), "{}", case["name"]);
    }
}

#[test]
fn docker_hub_credentials_go_to_no_other_host() {
    let hub = ["https://index.docker.io/v1/", "index.docker.io", "docker.io"];
    for name in [
        "localhost/app",
        "localhost:5000/app",
        "Builder/app",
        "Builder/team/app",
        "builder:5000/app",
        "[::1]/app",
        "docker.io.acme.test/app",
        "index.docker.io.acme.test/app",
        "docker.io:5000/app",
        "acme.test/docker.io/app",
    ] {
        assert_eq!(matches(&hub, name), [""; 0], "{name}");
    }
    assert_eq!(matches(&hub[..2], "index.docker.io/app"), hub[..2]);
}

#[test]
fn keys_match_in_forms_beyond_the_known_answers() {
    for (key, name, expected) in [
        ("reg.acme.test/v2/team", "reg.acme.test/team/app", true),
        ("reg.acme.test/v2/v1/", "reg.acme.test/app", false),
        ("reg.acme.test:", "reg.acme.test/app", true),
        ("REG.acme.test", "reg.acme.test/app", false),
        ("https://bob:pw@reg.acme.test", "reg.acme.test/app", true),
        ("reg.acme.test@other.test", "reg.acme.test/app", false),
        ("reg.acme.test/team?x=1#y", "reg.acme.test/team/app", true),
        ("re?.acme.test", "reg.acme.test/app", false),
        ("[fd00::1]:5000", "[fd00::1]:5000/app", true),
        ("[fd00::1]:5000", "[fd00::2]:5000/app", false),
        ("[fd00::1]", "[fd00::1]:5000/app", false),
        ("[fd00::1]", "[fd00::1]/app", true),
        ("10.0.*.*:5000", "10.0.3.4:5000/app", true),
    ] {
        let covers = key.parse::<RegistryKey>().unwrap().covers(&image(name));
        assert_eq!(covers, expected, "{key} for {name}");
    }
}

#[test]
fn globs_agree_with_a_plain_recursive_matcher() {
    fn fits(glob: &[u8], label: &[u8]) -> bool {
        match glob {
            [] => label.is_empty(),
            [b'*', rest @ ..] => (0..=label.len()).any(|skip| fits(rest, &label[skip..])),
            [byte, rest @ ..] => label.first() == Some(byte) && fits(rest, &label[1..]),
        }
    }
    let mut rng = fastrand::Rng::with_seed(1);
    let mut word = |letters: &[char]| -> String {
        (0..rng.usize(1..7)).map(|_| letters[rng.usize(..letters.len())]).collect()
    };
    let mut hits = 0;
    for _ in 0..100 {
        let label = word(&['a', 'b']);
        let name = image(&format!("{label}.test/app"));
        for _ in 0..50 {
            let glob = word(&['a', 'b', '*']);
            let covers = format!("{glob}.test").parse::<RegistryKey>().unwrap().covers(&name);
            assert_eq!(covers, fits(glob.as_bytes(), label.as_bytes()), "{glob} for {label}");
            hits += usize::from(covers);
        }
    }
    assert!(hits > 500, "only {hits} pairs matched");
}

#[test]
fn invalid_keys_are_errors_that_give_the_cause() {
    for (key, cause) in [
        ("", "no host"),
        ("https:///team", "no host"),
        ("oci://reg.acme.test", "schemes"),
        ("HTTPS://reg.acme.test", "schemes"),
        ("reg.acme.test:*", "port is not a number"),
        ("reg.acme.test ", "a space"),
        ("reg[0-9].acme.test", "only wildcard"),
        ("fd00::1", "nor an IP address"),
        ("reg.acme.test/a%2Fb", "percent escape"),
        ("reg.acme.test/app@sha256:0", "@ after the host"),
        (&"a".repeat(1025), "longer than 1024"),
    ] {
        let error = key.parse::<RegistryKey>().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidRegistry);
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn image_names_are_normalised() {
    let digest = format!("sha256:{}", "0".repeat(64));
    for (name, host, repository) in [
        ("widget:5000", "docker.io", "library/widget"),
        ("index.docker.io/widget", "docker.io", "library/widget"),
        ("acme/a__b--c.d", "docker.io", "acme/a__b--c.d"),
        ("Builder/app:V1", "Builder", "app"),
        ("[::1]:5000/team/app:1", "[::1]:5000", "team/app"),
        (&format!("reg.acme.test:5000/app:1@{digest}"), "reg.acme.test:5000", "app"),
    ] {
        let image = image(name);
        assert_eq!((image.host(), image.repository()), (host, repository), "{name}");
    }
}

#[test]
fn an_invalid_image_name_is_an_error_that_gives_the_cause() {
    for (name, cause) in [
        ("", "at least one component"),
        ("reg.acme.test/App", "lower case"),
        ("https://reg.acme.test/app", "scheme"),
        ("reg.acme.test//app", "expected [host"),
        ("reg.acme.test/", "expected [host"),
        ("reg.acme.test/../app", "expected [host"),
        ("app:", "expected [host"),
        ("[::1]:/app", "expected [host"),
        ("[::1]:x/app", "expected [host"),
        ("[nope]/app", "expected [host"),
        ("app:é", "printable ASCII"),
        ("app\n", "printable ASCII"),
        (&format!("app@sha256:{}", "0".repeat(40)), "digest length"),
        (&"a".repeat(64), "image's ID"),
        (&"z".repeat(300), "255 characters"),
        (&"z".repeat(1 << 20), "longer than 1024"),
    ] {
        let error = name.parse::<ImageName>().unwrap_err();
        let message = error.to_string();
        assert_eq!(error.kind(), ErrorKind::InvalidImage);
        assert!(message.contains(cause), "{message}");
        assert!(message.len() < 400 && !message.contains('\n'), "{message}");
    }
}
