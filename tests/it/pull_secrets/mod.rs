//! Tests of the `pull-secrets` feature, and the shorthand that they share.

mod consumer;
mod explain;
mod lookup;
mod matching;
mod metrics;
mod model;
mod parsing;
mod reconcile;
mod reprocess;
mod secrecy;
mod tls;

use lanebus::pull_secrets::{
    Change, Credentials, ImageName, ManualIntegration, ObjectRef, PullSecret, ReprocessRequest,
    SecretType, Store, Workload,
};
use serde_json::{Value, json};

const HOST: &str = "reg.acme.test";
const IMAGE: &str = "reg.acme.test/team/app:1.2";

/// From `cluster/namespace/name`.
fn at(path: &str) -> ObjectRef {
    let [cluster, namespace, name] = path.split('/').collect::<Vec<_>>()[..] else {
        panic!("{path} is not cluster/namespace/name");
    };
    ObjectRef::new(cluster, namespace, name)
}

fn image(name: &str) -> ImageName {
    name.parse().unwrap()
}

/// From pairs of key and `user` or `user:password`.
fn secret(path: &str, entries: &[(&str, &str)]) -> PullSecret {
    let entry = |&(key, login): &(&str, &str)| {
        let (username, password) = login.split_once(':').unwrap_or((login, "pw"));
        format!("{}: {}", json!(key), json!({"username": username, "password": password}))
    };
    let entries: Vec<_> = entries.iter().map(entry).collect();
    parse(path, &format!(r#"{{"auths": {{{}}}}}"#, entries.join(",")))
}

fn parse(path: &str, body: &str) -> PullSecret {
    PullSecret::parse(at(path), SecretType::DockerConfigJson, body.as_bytes())
}

fn updated(path: &str, entries: &[(&str, &str)]) -> Change {
    Change::secret_updated(secret(path, entries))
}

fn manual(name: &str, key: &str, username: &str) -> ManualIntegration {
    ManualIntegration::new(name, key.parse().unwrap(), Credentials::new(username, "pw"))
}

/// Applies changes that must all be accepted, and returns the requests that they give.
fn apply(store: &Store, changes: impl IntoIterator<Item = Change>) -> Vec<ReprocessRequest> {
    let request = |change| {
        let outcome = store.apply(&change);
        assert_eq!(outcome.errors(), []);
        outcome.reprocess().cloned()
    };
    changes.into_iter().filter_map(request).collect()
}

fn store_of(changes: impl IntoIterator<Item = Change>) -> Store {
    let store = Store::new();
    apply(&store, changes);
    store
}

/// A pod in `prod/shop`.
fn pod(pull_secrets: &[&str]) -> Workload {
    Workload::new("prod", "shop").with_pull_secrets(pull_secrets.iter().copied())
}

fn users(store: &Store, workload: &Workload, name: &str) -> Vec<String> {
    let found = store.lookup(workload, &image(name));
    found.iter().map(|found| found.credentials().username().to_owned()).collect()
}

fn all_users(store: &Store) -> Vec<String> {
    store.integrations().iter().map(|found| found.credentials().username().to_owned()).collect()
}

/// Each target as `cluster namespace registry`, with `*` for all.
fn targets(request: &ReprocessRequest) -> Vec<String> {
    let cluster = request.cluster().unwrap_or("*");
    let targets = request.targets().iter();
    targets
        .map(|target| {
            format!(
                "{cluster} {} {}",
                target.namespace().unwrap_or("*"),
                target.registry().normalized()
            )
        })
        .collect()
}

fn cases(lines: &str) -> Vec<Value> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}
