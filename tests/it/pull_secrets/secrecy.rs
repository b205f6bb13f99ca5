//! Wherever a password is put, by design or by mistake, it shows in nothing that can be printed.

use std::fmt::Write;

use lanebus::prometheus::{Registry, TextEncoder};
use lanebus::pull_secrets::{
    Change, Credentials, ImageName, ManualIntegration, PullSecret, SecretType, Store,
};

use super::{HOST, IMAGE, at, image, pod};

const PASSWORD: &str = "7355608";
/// `bob:7355608` in base64.
const AUTH: &str = "Ym9iOjczNTU2MDg=";

/// Secrets with a password in every place that one might end up.
pub(super) fn leaky_changes() -> Vec<Change> {
    let bodies = [
        r#"{"auths": {"reg.acme.test": {"username": "bob", "password": "PW"}}}"#,
        r#"{"auths": {"reg.acme.test": {"username": "PW", "password": "x-oauth-basic"}}}"#,
        r#"{"auths": {"reg.acme.test": {"auth": "AUTH"}}}"#,
        r#"{"auths": {"reg.acme.test": {"auth": "bob:PW"}}}"#,
        r#"{"auths": {"reg.acme.test": {"password": PW}}}"#,
        r#"{"auths": {"reg.acme.test": {"password": ["PW"]}}}"#,
        r#"{"auths": {"reg.acme.test": {"password": "PW\ud800"}}}"#,
        r#"{"auths": {"reg.acme.test": {"password": "PW"#,
        r#"{"auths": {"reg.acme.test": "PW"}}"#,
        r#"{"auths": {"https://bob:PW@reg.acme.test": {}}}"#,
        r#"{"auths": {"https://bob:PW@reg.acme.test": 1}}"#,
        r#"{"auths": {"oci://bob:PW@reg.acme.test": {}}}"#,
        r#"{"auths": {"bob:PW/x@reg.acme.test": {}}}"#,
        r#"{"auths": {"bob:PW?PW@reg.acme.test": {}}}"#,
        r#"{"auths": {"bob:PW@PW@reg.acme.test": {}}}"#,
        r#"{"auths": {"reg.acme.test?token=PW": {}}}"#,
        r#"{"auths": {"reg.acme.test?user=a@b&token=PW": {}}}"#,
        r#"{"auths": "PW"}"#,
        r#"{"reg.acme.test": {"auth": "AUTH"}}"#,
        r#""PW""#,
        "PW",
        "AUTH",
    ];
    let login = Credentials::new("bob", PASSWORD);
    let mut changes =
        vec![Change::manual_updated(ManualIntegration::new("m", HOST.parse().unwrap(), login))];
    for body in bodies.map(|body| body.replace("PW", PASSWORD).replace("AUTH", AUTH)) {
        for secret_type in [SecretType::DockerConfigJson, SecretType::Dockercfg] {
            let secret = PullSecret::parse(at("prod/shop/s"), secret_type, body.as_bytes());
            changes.push(Change::secret_updated(secret));
        }
    }
    changes
}

#[track_caller]
pub(super) fn assert_no_password(text: &str) {
    let as_bytes = format!("{:?}", PASSWORD.as_bytes());
    for form in [PASSWORD, AUTH.trim_end_matches('='), as_bytes.trim_matches(['[', ']'])] {
        assert!(!text.contains(form), "{form} is in: {text}");
    }
}

#[test]
fn no_event_error_explanation_or_metric_shows_a_password() {
    let (store, registry) = (Store::new(), Registry::new());
    store.register_metrics(&registry).unwrap();
    let (workload, image) = (pod(&["s"]), image(IMAGE));
    for change in leaky_changes() {
        let outcome = store.apply(&change);
        let found = store.lookup(&workload, &image);
        let mut text =
            format!("{change:?} {outcome:?} {store:?} {}", store.explain(&workload, &image));
        for found in &found {
            write!(text, "{found:?} {:?} {:?}", found.credentials(), found.registry()).unwrap();
        }
        text += &TextEncoder::new().encode_to_string(&registry.gather()).unwrap();
        assert_no_password(&text);
        assert_eq!(found.last().unwrap().credentials().expose_password(), PASSWORD);
    }
}

#[test]
fn a_login_or_a_query_in_an_image_name_is_not_repeated_in_the_error() {
    for name in [
        "bob:PW@reg.acme.test/app",
        "https://bob:PW@reg.acme.test/app@sha256:0",
        "bob@reg.acme.test/app?token=PW",
    ] {
        let error = name.replace("PW", PASSWORD).parse::<ImageName>().unwrap_err().to_string();
        assert!(error.contains("…@reg.acme.test/app"), "{error}");
        assert_no_password(&error);
    }
}
