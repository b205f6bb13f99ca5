//! What is known of one cluster, and how each change to it is applied.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::Arc;

use super::change::{ClusterAction, Outcome};
use super::error::{Error, ErrorKind};
use super::object_ref::ObjectRef;
use super::reprocess::{ReprocessRequest, ReprocessTarget};
use super::secret::PullSecret;
use crate::common::quoted::Quoted;

type Targets = HashSet<ReprocessTarget>;

#[derive(Default)]
pub(super) struct Cluster {
    namespaces: HashMap<Arc<str>, Namespace>,
    /// In the order of marking.
    cluster_wide: Vec<ObjectRef>,
    /// Goes up as each resync starts, so whatever has an older one was not resent.
    generation: u64,
    resync: Option<Resync>,
}

#[derive(Default)]
struct Namespace {
    secrets: HashMap<Arc<str>, Sent<PullSecret>>,
    accounts: HashMap<Arc<str>, Sent<Arc<[String]>>>,
}

struct Sent<T> {
    value: T,
    generation: u64,
}

struct Resync {
    id: u64,
    held: Targets,
}

impl Namespace {
    fn is_empty(&self) -> bool {
        self.secrets.is_empty() && self.accounts.is_empty()
    }
}

impl Cluster {
    pub(super) fn secret(&self, namespace: &str, name: &str) -> Option<&PullSecret> {
        Some(&self.namespaces.get(namespace)?.secrets.get(name)?.value)
    }

    pub(super) fn secrets_in(&self, namespace: &str) -> impl Iterator<Item = &PullSecret> {
        let namespace = self.namespaces.get(namespace).into_iter();
        namespace.flat_map(|namespace| namespace.secrets.values()).map(|sent| &sent.value)
    }

    pub(super) fn secrets(&self) -> impl Iterator<Item = &PullSecret> {
        self.namespaces
            .values()
            .flat_map(|namespace| namespace.secrets.values())
            .map(|sent| &sent.value)
    }

    pub(super) fn account(&self, namespace: &str, name: &str) -> Option<&[String]> {
        Some(&self.namespaces.get(namespace)?.accounts.get(name)?.value)
    }

    pub(super) fn cluster_wide(&self) -> &[ObjectRef] {
        &self.cluster_wide
    }

    pub(super) fn is_resyncing(&self) -> bool {
        self.resync.is_some()
    }

    pub(super) fn is_holding_requests(&self) -> bool {
        self.resync.as_ref().is_some_and(|resync| !resync.held.is_empty())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.namespaces.is_empty() && self.cluster_wide.is_empty() && !self.is_resyncing()
    }

    pub(super) fn apply(&mut self, id: &Arc<str>, action: &ClusterAction) -> Outcome {
        let (mut due, mut errors) = (Targets::new(), Vec::new());
        match action {
            ClusterAction::SetSecret(secret) => {
                errors = secret.errors().to_vec();
                let targets = self.set_secret(secret);
                due = self.unless_held(targets);
            }
            ClusterAction::RemoveSecret(secret) => self.remove(secret.namespace(), |namespace| {
                namespace.secrets.remove(secret.name());
            }),
            ClusterAction::SetAccount(account, names) => {
                let sent = self.sent_now(Arc::clone(names));
                self.namespace_of(account).accounts.insert(account.name.clone(), sent);
            }
            ClusterAction::RemoveAccount(account) => {
                self.remove(account.namespace(), |namespace| {
                    namespace.accounts.remove(account.name());
                })
            }
            ClusterAction::RemoveNamespace(name) => self.remove(name, |namespace| {
                namespace.secrets.retain(|_, sent| sent.value.is_managed_elsewhere);
                namespace.accounts.clear();
            }),
            ClusterAction::MarkClusterWide(secret) => {
                let targets = self.mark_cluster_wide(secret);
                due = self.unless_held(targets);
            }
            ClusterAction::UnmarkClusterWide(secret) => {
                self.cluster_wide.retain(|marked| marked != secret)
            }
            ClusterAction::StartResync(resync) => {
                // What an unfinished resync stored will look unchanged to this one.
                let held = self.take_held();
                self.resync = Some(Resync { id: *resync, held });
                self.generation += 1;
            }
            ClusterAction::FinishResync(resync) => match self.finish_resync(*resync) {
                Ok(held) => due = held,
                Err(error) => errors.push(error.at(format_args!("cluster {}", Quoted(id)))),
            },
            ClusterAction::ReleaseHeld => due = self.take_held(),
            ClusterAction::Remove => *self = Self::default(),
        }
        Outcome { reprocess: ReprocessRequest::new(Some(Arc::clone(id)), due), errors }
    }

    /// Returns the entries that are new or have other credentials.
    fn set_secret(&mut self, secret: &PullSecret) -> Targets {
        let source = secret.source();
        let sent = self.sent_now(secret.clone());
        let replaced = self.namespace_of(source).secrets.insert(source.name.clone(), sent);
        let before: HashMap<_, _> = replaced
            .iter()
            .flat_map(|replaced| replaced.value.entries.iter())
            .map(|entry| (&entry.registry, entry))
            .collect();
        let namespace = (!self.cluster_wide.contains(source)).then_some(&source.namespace);
        secret
            .entries
            .iter()
            .filter(|entry| !before.get(&entry.registry).is_some_and(|old| entry.repeats(old)))
            .map(|entry| ReprocessTarget {
                namespace: namespace.cloned(),
                registry: entry.registry.clone(),
            })
            .collect()
    }

    /// Returns the entries that are now new to the other namespaces.
    fn mark_cluster_wide(&mut self, secret: &ObjectRef) -> Targets {
        if self.cluster_wide.contains(secret) {
            return Targets::new();
        }
        self.cluster_wide.push(secret.clone());
        self.secret(secret.namespace(), secret.name())
            .into_iter()
            .flat_map(|secret| secret.entries.iter())
            .map(|entry| ReprocessTarget { namespace: None, registry: entry.registry.clone() })
            .collect()
    }

    /// Returns what the resync held.
    fn finish_resync(&mut self, id: u64) -> Result<Targets, Error> {
        let Some(resync) = self.resync.take_if(|open| open.id == id) else {
            let open = self
                .resync
                .as_ref()
                .map_or("none".to_owned(), |open| format!("resync {}", open.id));
            let message =
                format!("resync {id} cannot finish, as {open} is open; nothing was removed");
            return Err(Error::new(ErrorKind::UnknownResync, message));
        };
        let current = self.generation;
        self.namespaces.retain(|_, namespace| {
            namespace
                .secrets
                .retain(|_, sent| sent.generation == current || sent.value.is_managed_elsewhere);
            namespace.accounts.retain(|_, sent| sent.generation == current);
            !namespace.is_empty()
        });
        Ok(resync.held)
    }

    fn unless_held(&mut self, mut targets: Targets) -> Targets {
        if let Some(resync) = &mut self.resync {
            resync.held.extend(targets.drain());
        }
        targets
    }

    fn take_held(&mut self) -> Targets {
        self.resync.as_mut().map(|resync| mem::take(&mut resync.held)).unwrap_or_default()
    }

    fn sent_now<T>(&self, value: T) -> Sent<T> {
        Sent { value, generation: self.generation }
    }

    fn namespace_of(&mut self, object: &ObjectRef) -> &mut Namespace {
        self.namespaces.entry(object.namespace.clone()).or_default()
    }

    /// Forgets a namespace with its last object, since namespaces come and go.
    fn remove(&mut self, name: &str, remove_from: impl FnOnce(&mut Namespace)) {
        if let Some(namespace) = self.namespaces.get_mut(name) {
            remove_from(namespace);
            if namespace.is_empty() {
                self.namespaces.remove(name);
            }
        }
    }
}
