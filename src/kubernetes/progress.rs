//! How far a watch has got, as its task reports it and others read it.

use std::collections::HashMap;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::error::{Error, ErrorKind};

/// What a watch is doing.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum WatchState {
    /// Fetching and publishing every object.
    Listing,
    /// Following changes.
    Watching,
    /// Waiting to list again after a failure.
    BackingOff,
    /// Ended for good.
    Stopped,
}

/// One watch at one moment, from [`Watcher::statuses`](super::Watcher::statuses).
#[derive(Debug, Clone)]
pub struct WatchStatus {
    name: String,
    record: Record,
    last_contact_age: Duration,
    is_stale: bool,
}

#[derive(Debug, Clone)]
struct Record {
    state: WatchState,
    whole_lists: u64,
    objects: usize,
    last_contact: Instant,
    /// Since the last contact.
    last_error: Option<Error>,
    errors: HashMap<ErrorKind, u64>,
}

impl WatchStatus {
    /// The name it was given.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What it is doing.
    pub fn state(&self) -> WatchState {
        self.record.state
    }

    /// Whether its first list is whole and has been published.
    pub fn is_synced(&self) -> bool {
        self.record.whole_lists > 0
    }

    /// The time since the server last showed that the watch is current, or else since its start.
    pub fn last_contact_age(&self) -> Duration {
        self.last_contact_age
    }

    /// Whether it has stopped, or had no contact for [`stale_after`](super::WatcherBuilder::stale_after).
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// How many objects it has published and not removed.
    pub fn objects(&self) -> usize {
        self.record.objects
    }

    /// The whole lists after the first.
    pub fn relists(&self) -> u64 {
        self.record.whole_lists.saturating_sub(1)
    }

    /// How many errors of this kind it has met.
    pub fn errors(&self, kind: ErrorKind) -> u64 {
        self.record.errors.get(&kind).copied().unwrap_or(0)
    }

    /// The last failure of a list or a watch, unless there has been contact since.
    pub fn last_error(&self) -> Option<&Error> {
        self.record.last_error.as_ref()
    }

    /// Why it is not ready: it is stale, or not yet synced.
    pub fn problem(&self) -> Option<Error> {
        if self.is_synced() && !self.is_stale {
            return None;
        }
        let (kind, cause) = match (self.state(), self.last_error()) {
            (WatchState::Stopped, _) => return Some(Error::stopped()),
            (_, Some(error)) => (error.kind(), error.to_string()),
            (WatchState::Listing, None) => (ErrorKind::Behind, "it is still listing".to_owned()),
            (_, None) => (ErrorKind::Behind, "it waits for room in its topic".to_owned()),
        };
        let standing = match self.is_synced() {
            true => format!("no contact for {} s", self.last_contact_age.as_secs()),
            false => "no whole list yet".to_owned(),
        };
        Some(Error::new(kind, format!("{standing}: {cause}")))
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Progress {
    name: String,
    stale_after: Duration,
    record: watch::Sender<Record>,
}

impl Progress {
    pub(super) fn new(name: String, stale_after: Duration) -> Self {
        let record = Record {
            state: WatchState::Listing,
            whole_lists: 0,
            objects: 0,
            last_contact: Instant::now(),
            last_error: None,
            errors: HashMap::new(),
        };
        Self { name, stale_after, record: watch::Sender::new(record) }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn status(&self) -> WatchStatus {
        let record = self.record.borrow().clone();
        let age = record.last_contact.elapsed();
        let is_stale = age > self.stale_after || record.state == WatchState::Stopped;
        WatchStatus { name: self.name.clone(), record, last_contact_age: age, is_stale }
    }

    /// Fails if the watch stops first.
    pub(super) async fn synced(&self) -> Result<(), Error> {
        self.wait_for(|it| it.whole_lists > 0 || it.state == WatchState::Stopped).await;
        if self.status().is_synced() { Ok(()) } else { Err(Error::stopped()) }
    }

    pub(super) async fn stopped(&self) {
        self.wait_for(|record| record.state == WatchState::Stopped).await;
    }

    pub(super) fn set_state(&self, state: WatchState) {
        self.record.send_modify(|record| record.state = state);
    }

    pub(super) fn set_objects(&self, objects: usize) {
        self.update_quietly(|record| record.objects = objects);
    }

    pub(super) fn note_whole_list(&self) {
        self.record.send_modify(|record| record.whole_lists += 1);
    }

    pub(super) fn note_contact(&self) {
        self.update_quietly(|it| (it.last_contact, it.last_error) = (Instant::now(), None));
    }

    pub(super) fn count_error(&self, kind: ErrorKind) {
        self.update_quietly(|record| *record.errors.entry(kind).or_default() += 1);
    }

    pub(super) fn note_failure(&self, error: Error) {
        self.count_error(error.kind());
        self.update_quietly(|record| record.last_error = Some(error));
    }

    /// For what nobody waits on.
    fn update_quietly(&self, update: impl FnOnce(&mut Record)) {
        self.record.send_if_modified(|record| {
            update(record);
            false
        });
    }

    async fn wait_for(&self, holds: impl FnMut(&Record) -> bool) {
        // It cannot fail, since this is a sender.
        drop(self.record.subscribe().wait_for(holds).await);
    }
}
