//! Everything that a store knows: its clusters and its manual integrations.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::change::{Action, Change, Outcome};
use super::cluster::Cluster;
use super::integration::{Entry, ManualIntegration};
use super::reprocess::{ReprocessRequest, ReprocessTarget};
use super::secret::PullSecret;

#[derive(Default)]
pub(super) struct State {
    clusters: HashMap<Arc<str>, Cluster>,
    /// In the order of adding.
    manual: Vec<Manual>,
}

struct Manual {
    name: Arc<str>,
    /// `None` for every cluster.
    cluster: Option<Arc<str>>,
    entry: Arc<Entry>,
}

impl State {
    pub(super) fn cluster(&self, id: &str) -> Option<&Cluster> {
        self.clusters.get(id)
    }

    pub(super) fn clusters(&self) -> impl Iterator<Item = &Cluster> {
        self.clusters.values()
    }

    pub(super) fn secrets(&self) -> impl Iterator<Item = &PullSecret> {
        self.clusters().flat_map(Cluster::secrets)
    }

    pub(super) fn manual(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.manual.iter().map(|manual| &manual.entry)
    }

    pub(super) fn manual_for(&self, cluster: &str) -> impl Iterator<Item = &Arc<Entry>> {
        self.manual
            .iter()
            .filter(move |manual| manual.cluster.as_deref().is_none_or(|only| only == cluster))
            .map(|manual| &manual.entry)
    }

    pub(super) fn apply(&mut self, change: &Change) -> Outcome {
        match &change.0 {
            Action::InCluster(id, action) => {
                let cluster = self.clusters.entry(Arc::clone(id)).or_default();
                let outcome = cluster.apply(id, action);
                if cluster.is_empty() {
                    self.clusters.remove(id);
                }
                outcome
            }
            Action::SetManual(integration) => {
                Outcome { reprocess: self.set_manual(integration), errors: Vec::new() }
            }
            Action::RemoveManual(name) => {
                self.manual.retain(|manual| *manual.name != **name);
                Outcome { reprocess: None, errors: Vec::new() }
            }
        }
    }

    fn set_manual(&mut self, integration: &ManualIntegration) -> Option<ReprocessRequest> {
        let new = Manual {
            name: Arc::clone(&integration.name),
            cluster: integration.cluster.clone(),
            entry: Arc::new(integration.to_entry()),
        };
        let target = ReprocessTarget { namespace: None, registry: new.entry.registry.clone() };
        if let Some(old) = self.manual.iter_mut().find(|old| old.name == new.name) {
            let reaches_no_further = old.cluster.is_none() || old.cluster == new.cluster;
            let is_nothing_new = reaches_no_further && new.entry.repeats(&old.entry);
            *old = new;
            if is_nothing_new {
                return None;
            }
        } else {
            self.manual.push(new);
        }
        ReprocessRequest::new(integration.cluster.clone(), HashSet::from([target]))
    }
}
