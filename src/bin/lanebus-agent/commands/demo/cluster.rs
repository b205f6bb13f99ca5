//! A made-up cluster, whose namespaces come, go and are relabelled, and whose secrets rotate.

use std::collections::BTreeSet;

use fastrand::Rng;
use lanebus::pull_secrets::{self, Change, ImageName, ObjectRef, PullSecret, SecretType, Workload};
use lanebus::scope::{Cluster, Namespace};

use crate::kubernetes::{NamespaceUpdate, Update};

const APPS: [&str; 8] = ["cart", "search", "ledger", "mail", "queue", "cache", "batch", "web"];
const CREWS: [&str; 3] = ["wren", "lynx", "otter"];
const STAGES: [&str; 3] = ["live", "trial", "dev"];
const REGISTRY: &str = "registry.demo.test";
const SECRET: &str = "regcred";

#[derive(Clone)]
pub(super) struct Pod {
    pub(super) workload: Workload,
    pub(super) image: ImageName,
}

pub(super) struct GeneratedCluster {
    cluster: Cluster,
    /// The names of the namespaces that exist now.
    present: BTreeSet<String>,
    random: Rng,
}

impl GeneratedCluster {
    /// Also returns what it holds at the start.
    pub(super) fn new(cluster: Cluster) -> (Self, Vec<Update>) {
        let mut generated = Self { cluster, present: BTreeSet::new(), random: Rng::with_seed(1) };
        let names = APPS.iter().flat_map(|app| [format!("{app}-1"), format!("{app}-2")]);
        let listing = names.flat_map(|name| generated.create(name)).collect();
        (generated, listing)
    }

    /// What happens next, which is often nothing.
    pub(super) fn change(&mut self) -> Vec<Update> {
        let name = self.namespace_name();
        let (is_present, roll) = (self.present.contains(&name), self.random.u8(..10));
        match (is_present, roll) {
            (false, ..5) => self.create(name),
            (true, ..3) => vec![self.label(&name)],
            (true, 3) => vec![self.rotate_secret(&name)],
            (true, 4) => self.delete(name),
            _ => Vec::new(),
        }
    }

    pub(super) fn pod(&mut self) -> Result<Pod, pull_secrets::Error> {
        let namespace = self.namespace_name();
        let (app, version) = (self.pick(&APPS), self.random.u8(1..10));
        Ok(Pod {
            workload: Workload::new(self.cluster.id(), namespace),
            image: format!("{REGISTRY}/{app}:1.{version}").parse()?,
        })
    }

    fn create(&mut self, name: String) -> Vec<Update> {
        let account = Change::service_account_updated(self.object(&name, "default"), [SECRET]);
        let updates =
            vec![self.label(&name), self.rotate_secret(&name), Update::PullSecrets(account)];
        self.present.insert(name);
        updates
    }

    fn delete(&mut self, name: String) -> Vec<Update> {
        self.present.remove(&name);
        vec![
            Update::PullSecrets(Change::secret_deleted(self.object(&name, SECRET))),
            Update::PullSecrets(Change::service_account_deleted(self.object(&name, "default"))),
            Update::Namespace(NamespaceUpdate::Delete { name }),
        ]
    }

    fn label(&mut self, name: &str) -> Update {
        let labels = [("crew", self.pick(&CREWS)), ("stage", self.pick(&STAGES))];
        let namespace = Namespace::new(&self.cluster, name, name).with_labels(labels);
        Update::Namespace(NamespaceUpdate::Set(namespace))
    }

    fn rotate_secret(&mut self, namespace: &str) -> Update {
        let password = format!("made-up-{:x}", self.random.u64(..));
        let body =
            serde_json::json!({"auths": {REGISTRY: {"username": "demo", "password": password}}});
        let at = self.object(namespace, SECRET);
        let secret =
            PullSecret::parse(at, SecretType::DockerConfigJson, body.to_string().as_bytes());
        Update::PullSecrets(Change::secret_updated(secret))
    }

    fn namespace_name(&mut self) -> String {
        format!("{}-{}", self.pick(&APPS), self.random.u8(1..=3))
    }

    fn object(&self, namespace: &str, name: &str) -> ObjectRef {
        ObjectRef::new(self.cluster.id(), namespace, name)
    }

    fn pick(&mut self, words: &[&'static str]) -> &'static str {
        words[self.random.usize(..words.len())]
    }
}
