//! Kubernetes watches, in `/readyz` and the snapshot.

use serde_json::{Value, json};

use crate::kubernetes::{Progress, WatchState, WatchStatus, Watcher};

#[derive(Debug, Default)]
pub(super) struct Watches(Vec<Progress>);

impl Watches {
    pub(super) fn add(&mut self, watcher: &Watcher) {
        self.0.extend_from_slice(watcher.progress());
    }

    /// A line for each that is not ready.
    pub(super) fn problems(&self) -> impl Iterator<Item = String> {
        self.statuses().filter_map(|status| {
            let (name, problem) = (status.name().escape_debug(), status.problem()?);
            Some(format!("watch {name}: {}: {problem}", problem.kind().as_str()))
        })
    }

    pub(super) fn to_json(&self) -> Value {
        self.statuses().map(|status| watch(&status)).collect()
    }

    fn statuses(&self) -> impl Iterator<Item = WatchStatus> {
        self.0.iter().map(Progress::status)
    }
}

fn watch(status: &WatchStatus) -> Value {
    json!({
        "name": status.name(),
        "state": match status.state() {
            WatchState::Listing => "listing",
            WatchState::Watching => "watching",
            WatchState::BackingOff => "backing_off",
            WatchState::Stopped => "stopped",
        },
        "is_synced": status.is_synced(),
        "is_stale": status.is_stale(),
        "last_contact_age_seconds": status.last_contact_age().as_secs_f64(),
        "objects": status.objects(),
        "relists": status.relists(),
        "last_error": status.last_error().map(ToString::to_string),
    })
}
