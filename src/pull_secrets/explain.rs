//! Says why a lookup found what it found, or nothing.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use super::cluster::Cluster;
use super::image::ImageName;
use super::integration::Entry;
use super::lookup;
use super::object_ref::ObjectRef;
use super::registry_key::Mismatch;
use super::secret::PullSecret;
use super::state::State;
use super::workload::Workload;
use crate::common::quoted::Quoted;

/// The steps of one lookup, for a person to read. It displays as one finding a line.
///
/// It has no user names or passwords, and nothing from other namespaces but cluster-wide secrets.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Explanation {
    findings: Vec<Finding>,
}

/// One step of an [`Explanation`]. It displays as a sentence, whose wording may change.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Finding {
    kind: FindingKind,
    message: String,
}

/// The kinds of [`Finding`].
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum FindingKind {
    /// The store knows nothing of the cluster.
    UnknownCluster,
    /// The pod names pull secrets, so its account's do not count.
    PodListUsed,
    /// The pod names no pull secrets, so its account's count.
    AccountListUsed,
    /// Neither the pod nor its account names a pull secret.
    NoSecretsNamed,
    /// The pod names no pull secrets, and its account is not known.
    UnknownAccount,
    /// A secret that is named, or marked cluster-wide, is not known.
    UnknownSecret,
    /// A secret has no registry entries.
    EmptySecret,
    /// A secret's body, or one of its entries, was refused.
    Refused,
    /// An entry is among the lookup's results.
    Matched,
    /// An entry is for another host.
    OtherHost,
    /// An entry is for the image's host, but another port.
    OtherPort,
    /// An entry is for the image's host and port, but another path.
    OtherPath,
    /// Docker Hub's fallback key is passed over, because another key fits.
    FallbackUnused,
    /// A secret in the workload's namespace has a key that fits, but the workload does not name it.
    NotNamed,
}

impl Explanation {
    /// At least one finding, in the order that the lookup went.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }
}

impl Finding {
    /// What was found.
    pub fn kind(&self) -> FindingKind {
        self.kind
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<_> = self.findings.iter().map(|finding| finding.message.as_str()).collect();
        f.write_str(&lines.join("\n"))
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

pub(super) fn explain(state: &State, workload: &Workload, image: &ImageName) -> Explanation {
    let matched = lookup::addresses(&lookup::find(state, workload, image));
    let mut explainer = Explainer { workload, image, matched, findings: Vec::new() };
    let cluster = state.cluster(workload.cluster());
    if cluster.is_none() {
        let id = Quoted(workload.cluster());
        let message = format!("no pull secrets or service accounts are known in cluster {id}");
        explainer.note(FindingKind::UnknownCluster, message);
    }
    explainer.choice_of_list(cluster);

    let in_namespace = |name| ObjectRef::new(workload.cluster(), workload.namespace(), name);
    let named = lookup::secret_names(workload, cluster).into_iter().map(in_namespace);
    let marked = cluster.map_or(&[][..], Cluster::cluster_wide);
    let mut usable = HashSet::new();
    for at in named.chain(marked.iter().cloned()) {
        if usable.insert(at.clone()) {
            let secret = cluster.and_then(|cluster| cluster.secret(at.namespace(), at.name()));
            explainer.secret(&at, secret);
        }
    }
    for entry in state.manual_for(workload.cluster()) {
        explainer.entry(entry);
    }
    if let Some(cluster) = cluster {
        explainer.secrets_not_named(cluster, &usable);
    }
    Explanation { findings: explainer.findings }
}

struct Explainer<'a> {
    workload: &'a Workload,
    image: &'a ImageName,
    /// Taken from the lookup itself, so that the two cannot disagree.
    matched: HashSet<*const Entry>,
    findings: Vec<Finding>,
}

impl Explainer<'_> {
    fn note(&mut self, kind: FindingKind, message: String) {
        self.findings.push(Finding { kind, message });
    }

    fn choice_of_list(&mut self, cluster: Option<&Cluster>) {
        let (namespace, pull_secrets) = (self.workload.namespace(), self.workload.pull_secrets());
        let name = self.workload.account_name();
        let account = format!("service account {}", Quoted(&format!("{namespace}/{name}")));
        let list = |names: &[String]| {
            Vec::from_iter(names.iter().map(|name| Quoted(name).to_string())).join(", ")
        };
        if !pull_secrets.is_empty() {
            let message = format!(
                "the pod names {}, which replaces the list of {account}",
                list(pull_secrets)
            );
            return self.note(FindingKind::PodListUsed, message);
        }
        let (kind, verdict) = match cluster.and_then(|cluster| cluster.account(namespace, name)) {
            None => (FindingKind::UnknownAccount, "is not known".to_owned()),
            Some([]) => (FindingKind::NoSecretsNamed, "names none either".to_owned()),
            Some(names) => (FindingKind::AccountListUsed, format!("names {}", list(names))),
        };
        self.note(kind, format!("the pod names no pull secrets, and {account} {verdict}"));
    }

    fn secret(&mut self, at: &ObjectRef, secret: Option<&PullSecret>) {
        let Some(secret) = secret else {
            let message = format!("secret {at} does not exist, or is not of a pull secret's type");
            return self.note(FindingKind::UnknownSecret, message);
        };
        if secret.entries.is_empty() && secret.errors().is_empty() {
            self.note(FindingKind::EmptySecret, format!("secret {at} has no registry entries"));
        }
        for error in secret.errors() {
            self.note(FindingKind::Refused, error.to_string());
        }
        for entry in secret.entries.iter() {
            self.entry(entry);
        }
    }

    fn entry(&mut self, entry: &Arc<Entry>) {
        let image = self.image;
        let (kind, verdict) = match entry.registry.mismatch(image) {
            _ if self.matched.contains(&Arc::as_ptr(entry)) => {
                (FindingKind::Matched, format!("matches {image}"))
            }
            Some(Mismatch::Host) if !entry.registry.is_hub_fallback_for(image) => {
                (FindingKind::OtherHost, format!("is not for the host of {image}"))
            }
            Some(Mismatch::Port) => (
                FindingKind::OtherPort,
                format!("differs in its port from {image}; no port is implied"),
            ),
            Some(Mismatch::Path) => (
                FindingKind::OtherPath,
                format!("has a path that is not a prefix of that of {image}"),
            ),
            Some(Mismatch::Host) | None => (
                FindingKind::FallbackUnused,
                format!("is used for {image} only when no other key fits"),
            ),
        };
        self.note(kind, format!("{}: {} {verdict}", entry.source, Quoted(entry.registry.as_str())));
    }

    fn secrets_not_named(&mut self, cluster: &Cluster, usable: &HashSet<ObjectRef>) {
        let image = self.image;
        let mut fitting: Vec<_> = cluster
            .secrets_in(self.workload.namespace())
            .filter(|secret| secret.entries.iter().any(|entry| entry.registry.covers(image)))
            .map(PullSecret::source)
            .filter(|at| !usable.contains(at))
            .collect();
        fitting.sort_unstable();
        for at in fitting {
            let message =
                format!("secret {at} has a key for {image}, but is not in the list that applies");
            self.note(FindingKind::NotNamed, message);
        }
    }
}
