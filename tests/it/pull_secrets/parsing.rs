use lanebus::pull_secrets::{Change, ErrorKind, Integration, PullSecret, SecretType, Store};
use serde_json::{Value, json};

use super::{all_users, at, cases, parse, store_of};

/// Key to user and password, as the store holds them.
fn entries(secret: &PullSecret) -> Value {
    let store = Store::new();
    store.apply(&Change::secret_updated(secret.clone()));
    let entry = |found: Integration| {
        let login = found.credentials();
        (found.registry().to_string(), json!([login.username(), login.expose_password()]))
    };
    Value::Object(store.integrations().into_iter().map(entry).collect())
}

#[track_caller]
fn assert_refused(secret: &PullSecret, kind: ErrorKind, cause: &str) {
    let [error] = secret.errors() else { panic!("expected one error: {:?}", secret.errors()) };
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().starts_with(r#"secret "n/s" in cluster "c": "#), "{error}");
    assert!(error.to_string().contains(cause), "{error}");
    assert_eq!(entries(secret), json!({}));
}

fn parse_bytes(body: &[u8]) -> PullSecret {
    PullSecret::parse(at("c/n/s"), SecretType::DockerConfigJson, body)
}

fn parse_legacy(body: &str) -> PullSecret {
    PullSecret::parse(at("c/n/s"), SecretType::Dockercfg, body.as_bytes())
}

#[test]
fn bodies_give_the_known_answers() {
    let cases = cases(include_str!("../../data/pull_secrets/docker-config.jsonl"));
    assert_eq!(cases.len(), 16);
    for case in cases {
        let secret_type = format!("kubernetes.io/{}", case["type"].as_str().unwrap());
        let body = case["doc"].as_str().unwrap().as_bytes();
        let secret = PullSecret::parse(at("c/n/s"), secret_type.parse().unwrap(), body);
        if case["error"] == true {
            assert_refused(&secret, ErrorKind::InvalidEntry, r#"entry "reg.acme.test""#);
        } else {
            assert_eq!(secret.errors(), [], "{}", case["name"]);
            assert_eq!(entries(&secret), case["entries"], "{}", case["name"]);
        }
    }
}

#[test]
fn a_bad_entry_is_refused_with_its_cause_and_the_others_are_kept() {
    for (entry, cause) in [
        (r#"{"auth": "!!"}"#, "not base64"),
        (r#"{"auth": "Ym9iOnB3MQ="}"#, "not base64"),
        (r#"{"auth": "Ym9i OnB3MQ=="}"#, "not base64"),
        (r#"{"auth": "dG9rZW4="}"#, "no colon"),
        (r#"{"auth": "YTr/"}"#, "does not decode to UTF-8"),
        (r#"{"password": 1}"#, r#"a number for "password""#),
        (r#"{"password": "\ud800"}"#, r#"broken Unicode escape in "password""#),
        (r#"{"username": ["a"]}"#, r#"an array for "username""#),
        (r#"{"auth": "YTpi", "email": false}"#, r#"a boolean for "email""#),
        (r#""YTpi""#, "is a string, not an object"),
    ] {
        let body = format!(
            r#"{{"auths": {{"a.test": {{"auth": "YTpi"}}, "bad.test": {entry}, "z.test": {{"username": "z"}}}}}}"#
        );
        let secret = parse("c/n/s", &body);
        assert_eq!(entries(&secret), json!({"a.test": ["a", "b"], "z.test": ["z", ""]}));
        let [error] = secret.errors() else { panic!("{entry}: {:?}", secret.errors()) };
        let message = error.to_string();
        assert!(message.contains(r#"entry "bad.test""#) && message.contains(cause), "{message}");
    }
}

#[test]
fn a_bad_key_costs_only_its_entry() {
    let secret = parse("c/n/s", r#"{"auths": {"a.test:*": {}, "b.test": {"username": "b"}}}"#);
    assert_eq!(entries(&secret), json!({"b.test": ["b", ""]}));
    assert_eq!(
        secret.errors()[0].to_string(),
        r#"secret "n/s" in cluster "c": "a.test:*" is not a registry key: its port is not a number"#
    );
}

#[test]
fn a_body_in_the_other_shape_is_reported_as_such() {
    let legacy = parse("c/n/s", r#"{"a.test": {"auth": "YTpi"}}"#);
    assert_refused(&legacy, ErrorKind::WrongShape, "shape of kubernetes.io/dockercfg,");
    for body in [r#"{"auths": {"a.test": {"auth": "YTpi"}}}"#, r#"{"Auths": {}}"#] {
        assert_refused(
            &parse_legacy(body),
            ErrorKind::WrongShape,
            "shape of kubernetes.io/dockerconfigjson,",
        );
    }
}

#[test]
fn bodies_that_only_resemble_the_other_shape_are_read() {
    let host_named_auths = parse_legacy(r#"{"auths": {"auth": "YTpi"}}"#);
    assert_eq!(entries(&host_named_auths), json!({"auths": ["a", "b"]}));
    let helpers =
        parse("c/n/s", r#"{"credHelpers": {"a.test": "ecr"}, "HttpHeaders": {"A": "b"}}"#);
    assert_eq!(helpers.errors(), []);
}

#[test]
fn nulls_repeats_and_unknown_fields_are_read_as_go_reads_them() {
    let secret = parse(
        "c/n/s",
        r#"{"auths": {"a.test": {"auth": "!!"}, "empty.test": {}, "null.test": null},
            "AUTHS": {"a.test": {"username": "x", "Username": "a", "USERNAME": null, "other": [1e999]}}}"#,
    );
    assert_eq!(secret.errors(), []);
    assert_eq!(
        entries(&secret),
        json!({"a.test": ["a", ""], "empty.test": ["", ""], "null.test": ["", ""]})
    );
}

#[test]
fn an_unreadable_body_names_its_cause_and_place() {
    for (body, cause) in [
        (&b" \n"[..], ".dockerconfigjson is missing or empty"),
        (b"{\n  \"auths\": {,}}", "line 2 column 13"),
        (b"{} {}", "trailing characters"),
        (b"[]", "the body is an array, not an object"),
        (br#"{"auths": "x"}"#, r#""auths" is a string, not an object"#),
        (b"eyJhdXRocyI6e319\n", "encoded once too often"),
        (b"{\n\"caf\xe9\": 1}", "not UTF-8 at line 2"),
        (b"\xff\xfe{\0}", "not valid UTF-16"),
    ] {
        assert_refused(&parse_bytes(body), ErrorKind::InvalidBody, cause);
    }
}

#[test]
fn a_body_saved_on_windows_gives_the_clean_result() {
    let text = "\u{feff}{\r\n\t\"auths\": {\"a.test\": {\"username\": \"zoë\", \"password\": \"🔑\"}}\r\n}\r\n";
    for body in [
        text.as_bytes().to_vec(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ] {
        assert_eq!(entries(&parse_bytes(&body)), json!({"a.test": ["zoë", "🔑"]}));
    }
}

#[test]
fn the_size_limit_is_that_of_kubernetes() {
    let mut body = br#"{"auths": {"a.test": {"username": "a"}}}"#.to_vec();
    body.resize(1 << 20, b' ');
    assert_eq!(all_users(&store_of([Change::secret_updated(parse_bytes(&body))])), ["a"]);
    body.push(b' ');
    assert_refused(&parse_bytes(&body), ErrorKind::TooLarge, "the limit is 1048576");
}

#[test]
fn a_secret_may_have_a_thousand_entries_and_no_more() {
    let with_entries = |count| {
        let entries: Vec<_> = (0..count).map(|n| format!(r#""r{n}.test": {{}}"#)).collect();
        parse("c/n/s", &format!(r#"{{"auths": {{{}}}}}"#, entries.join(",")))
    };
    let store = store_of([Change::secret_updated(with_entries(1000))]);
    assert_eq!(store.integrations().len(), 1000);
    assert_refused(&with_entries(1001), ErrorKind::TooLarge, "1001 entries; the limit is 1000");
}

#[test]
fn deep_nesting_does_not_overflow_the_stack() {
    let deep = format!("{}{}", "[".repeat(400_000), "]".repeat(400_000));
    let secret = parse("c/n/s", &format!(r#"{{"auths": {{"a.test": {{"password": {deep}}}}}}}"#));
    assert_refused(&secret, ErrorKind::InvalidEntry, r#"an array for "password""#);
}

#[test]
fn keys_that_would_share_an_id_are_not_both_kept() {
    let secret =
        parse("c/n/s", r#"{"auths": {"u:1@a.test": {"username": "a"}, "u:2@a.test": {}}}"#);
    assert_eq!(entries(&secret), json!({"…@a.test": ["a", ""]}));
    assert!(secret.errors()[0].to_string().contains("differs from an earlier one"));
}

#[test]
fn other_types_of_secret_are_an_error() {
    let error = "Opaque".parse::<SecretType>().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::UnknownSecretType);
    assert!(error.to_string().contains(r#""Opaque" is neither kubernetes.io/dockerconfigjson"#));
}
