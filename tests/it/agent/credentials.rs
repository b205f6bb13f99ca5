//! `credentials`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::rig::*;

fn lookup(objects: impl AsRef<[u8]>, flags: &str) -> Exit {
    let dir = Dir::new().with("objects", objects);
    dir.run(&format!("credentials --objects objects --namespace shop --image {IMAGE} {flags}"))
}

fn usernames(exit: &Exit) -> Vec<Value> {
    let found = exit.json();
    found.as_array().unwrap().iter().map(|each| each["username"].clone()).collect()
}

fn body(username: &str) -> String {
    json!({"auths": {"reg.acme.test": {"username": username, "password": PASSWORD}}}).to_string()
}

/// The pull secret `shop/regcred`, with these fields added or replaced.
fn secret(fields: Value) -> String {
    let mut secret = json!({
        "kind": "Secret",
        "metadata": {"name": "regcred", "namespace": "shop"},
        "type": "kubernetes.io/dockerconfigjson",
    });
    for (key, value) in fields.as_object().unwrap() {
        secret[key] = value.clone();
    }
    secret.to_string()
}

#[test]
fn prints_what_the_manual_shows() {
    let exit = lookup(fixture("objects.json"), "");
    assert_eq!(
        exit.json(),
        json!([{"secret": "regcred", "registry": "reg.acme.test", "username": "bob"}])
    );
    assert_has(&in_repository("docs/agent.md"), &exit.stdout);
    assert_eq!(exit.stderr, "");
}

#[test]
fn the_pods_list_replaces_its_accounts_and_longer_keys_come_first() {
    for objects in [fixture("objects.json"), fixture("objects.yaml")] {
        let found = |flags| usernames(&lookup(&objects, flags));
        assert_eq!(found("--service-account builder"), ["zoë", "bob"]);
        assert_eq!(found("--pull-secret legacy"), ["zoë"]);
        assert_eq!(found("--pull-secret regcred --pull-secret legacy"), ["zoë", "bob"]);
    }
}

#[test]
fn with_no_match_it_says_why_and_succeeds() {
    let exit = lookup(fixture("objects.yaml"), "--service-account nobody").succeeded();
    assert_eq!(exit.stdout, "[]\n");
    assert_has(&exit.stderr, r#"service account "shop/nobody" is not known"#);
}

#[test]
fn a_secret_that_is_named_and_missing_gets_a_warning() {
    let exit = lookup(fixture("objects.json"), "--pull-secret Legacy --pull-secret regcred");
    assert_eq!(usernames(&exit), ["bob"]);
    assert_has(&exit.stderr, r#"warning: secret "shop/Legacy""#);
}

#[test]
fn string_data_wins_over_data_which_may_be_wrapped() {
    let mut encoded = STANDARD.encode(body("from-data"));
    encoded.insert(76, '\n');
    let data = json!({".dockerconfigjson": encoded});
    let both = json!({"data": data, "stringData": {".dockerconfigjson": body("from-text")}});
    let found = |fields| usernames(&lookup(secret(fields), "--pull-secret regcred"));
    assert_eq!(found(json!({"data": data})), ["from-data"]);
    assert_eq!(found(both), ["from-text"]);
}

#[test]
fn a_later_object_replaces_or_deletes_an_earlier_one() {
    let first = secret(json!({"stringData": {".dockerconfigjson": body("first")}}));
    let second = secret(json!({"stringData": {".dockerconfigjson": body("second")}}));
    let after =
        |later: &str| usernames(&lookup(format!("{first}\n{later}"), "--pull-secret regcred"));
    assert_eq!(after(&second), ["second"]);
    assert!(after(&format!(r#"{{"type": "DELETED", "object": {first}}}"#)).is_empty());
    assert!(after(&secret(json!({"type": "Opaque"}))).is_empty());
    let custom = secret(json!({"apiVersion": "vault.test/v1", "type": "Opaque"}));
    assert_eq!(after(&custom), ["first"]);
}

#[test]
fn an_object_with_no_namespace_is_in_the_one_asked_for() {
    let fields =
        json!({"metadata": {"name": "regcred"}, "stringData": {".dockerconfigjson": body("bob")}});
    let exit = lookup(secret(fields), "--pull-secret regcred");
    assert_eq!(usernames(&exit), ["bob"]);
    assert_has(&exit.stderr, r#"names no namespace, and is taken to be in "shop""#);
}

#[test]
fn a_bad_entry_is_a_warning_and_the_others_count() {
    let auths =
        json!({"auths": {"bad.test": {"auth": PASSWORD}, "reg.acme.test": {"username": "bob"}}});
    let fields = json!({"stringData": {".dockerconfigjson": auths.to_string()}});
    let exit = lookup(secret(fields), "--pull-secret regcred");
    assert_eq!(usernames(&exit), ["bob"]);
    assert_has(&exit.stderr, "warning: objects, document at line 1: ");
    assert_has(&exit.stderr, "bad.test");
}

/// The rig fails any test whose output has the password.
#[test]
fn errors_name_the_place_and_never_the_password() {
    let yaml = |value: &str| {
        let head = "kind: Secret\ntype: kubernetes.io/dockerconfigjson\nmetadata: {name: a}\n";
        format!("{head}stringData:\n  .dockerconfigjson: {value}\n")
    };
    for (objects, message) in [
        (
            secret(json!({"data": {".dockerconfigjson": body("bob")}})),
            "data.dockerconfigjson: is not base64",
        ),
        (secret(json!({"stringData": PASSWORD})), "stringData: must be an object, not text"),
        (secret(json!({"metadata": PASSWORD})), "metadata: must be an object, not text"),
        (format!(r#"{{"kind": "List", "items": ["{PASSWORD}"]}}"#), "items[0]: must be an object"),
        (
            format!(r#"{{"{PASSWORD}": 1, "{PASSWORD}": 2}}"#),
            "line 1, column 29: this key is given twice",
        ),
        (format!(r#"{{"password": {PASSWORD}}}"#), "line 1, column 14: bad JSON"),
        (body("bob"), "has no `kind`"),
        (PASSWORD.into(), "is plain text"),
        (yaml(&body("bob")), "stringData.dockerconfigjson: must be text in quotes, not an object"),
        (yaml(&format!("*{PASSWORD}")), "line 5, column 22: an alias has no anchor"),
        (yaml(&format!("'{PASSWORD}")), "bad YAML"),
        (yaml(&format!("@{PASSWORD}")), "line 5, column 22: bad YAML: unexpected character\n"),
        (yaml(&format!("!!int {PASSWORD}")), "line 5"),
        (yaml(&format!("{{{PASSWORD}: 1, {PASSWORD}: 2}}")), "this key is given twice"),
    ] {
        lookup(objects, "").failed_with(message);
    }
}

#[test]
fn a_bad_image_is_an_error_that_hides_a_login() {
    let dir = Dir::new().with_fixture("objects.json");
    let arguments = "credentials --objects objects.json --namespace shop --image";
    dir.run(&format!("{arguments} bob:{PASSWORD}@reg.acme.test/cart")).failed_with("--image: ");
    assert_eq!(dir.run(arguments).code, 2);
}

#[test]
fn control_characters_in_a_name_are_escaped_for_the_terminal() {
    let username = "a\u{9b}2J\u{7f}é";
    let objects = secret(json!({"stringData": {".dockerconfigjson": body(username)}}));
    let exit = lookup(objects, "--pull-secret regcred");
    assert_has(&exit.stdout, r#""a\u009b2J\u007fé""#);
    assert_eq!(usernames(&exit), [username]);
}
