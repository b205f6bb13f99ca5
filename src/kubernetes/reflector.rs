//! One watch's task: list, follow the changes, and after any failure back off and list again.
//!
//! Resuming after a failure would be cheaper. But a server that was restored from a backup accepts a
//! version from its future, and then says nothing.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, sleep_until};

use super::collection::{Change, Collection, RawObject};
use super::error::{Error, ErrorKind};
use super::event::{ObjectKey, ObjectName, WatchEvent};
use super::progress::{Progress, WatchState};
use super::sink::Sink;
use crate::Backoff;
use crate::common::log_limit::LogLimit;

/// The server is asked to keep a watch open for a second at the least. One that ends sooner, with nothing
/// new, has failed.
const SHORTEST_WATCH: Duration = Duration::from_millis(900);

pub(super) struct Reflector<K, S> {
    collection: Collection,
    sink: S,
    progress: Progress,
    timeout: Duration,
    published: BTreeMap<ObjectName, Published>,
    /// Goes up as each list starts, so an object with an older one was not in it.
    generation: u64,
    bad_objects: LogLimit,
    started: Instant,
    object_type: PhantomData<fn() -> K>,
}

struct Published {
    uid: Box<str>,
    generation: u64,
}

impl<K: DeserializeOwned + Send + Sync, S: Sink<K>> Reflector<K, S> {
    pub(super) fn new(
        collection: Collection,
        sink: S,
        progress: Progress,
        timeout: Duration,
    ) -> Self {
        Self {
            collection,
            sink,
            progress,
            timeout,
            published: BTreeMap::new(),
            generation: 0,
            bad_objects: LogLimit::default(),
            started: Instant::now(),
            object_type: PhantomData,
        }
    }

    /// Returns once the bus has closed.
    pub(super) async fn run(mut self, backoff: Backoff) {
        let mut delays = backoff.delays();
        loop {
            // Only this resets the backoff, so a list that works cannot hide a watch that does not.
            let mut has_watched_well = false;
            let Err(error) = self.list_and_watch(&mut has_watched_well).await;
            if error.kind() == ErrorKind::Stopped {
                return;
            }
            if has_watched_well {
                delays = backoff.delays();
            }
            let delay = delays.next().expect("a backoff has no end");
            let watch = self.progress.name();
            tracing::warn!(watch, %error, ?delay, "a watch failed, and will list again");
            self.progress.note_failure(error);
            self.progress.set_state(WatchState::BackingOff);
            sleep(delay).await;
        }
    }

    async fn list_and_watch(&mut self, has_watched_well: &mut bool) -> Result<Infallible, Error> {
        let version = self.list().await?;
        let mut changes = self.collection.watch(version, self.timeout).await?;
        self.progress.note_contact();
        self.progress.set_state(WatchState::Watching);
        loop {
            let (opened, opened_at_version) =
                (Instant::now(), changes.resource_version().to_owned());
            while let Some(change) = changes.next().await? {
                if changes.resource_version() != opened_at_version {
                    self.progress.note_contact();
                }
                self.apply(change).await?;
            }
            let version = changes.resource_version().to_owned();
            if opened.elapsed() >= SHORTEST_WATCH {
                *has_watched_well = true;
            } else if version == opened_at_version {
                return Err(Error::new(ErrorKind::Connection, "the watch was closed at once"));
            }
            if version == opened_at_version {
                self.check_quiet_server().await?;
            }
            sleep_until(opened + SHORTEST_WATCH).await;
            changes = self.collection.watch(version, self.timeout).await?;
        }
    }

    /// A server that is cut off from etcd goes on serving watches in which nothing happens.
    async fn check_quiet_server(&mut self) -> Result<(), Error> {
        match self.collection.is_server_ready(self.timeout).await? {
            true => self.progress.note_contact(),
            false => {
                let error =
                    Error::new(ErrorKind::Server, "the API server says that it is not ready");
                tracing::warn!(watch = self.progress.name(), %error, "a watch may be missing changes");
                self.progress.note_failure(error);
            }
        }
        Ok(())
    }

    /// Publishes every object, removes the rest, and gives the version to watch from.
    async fn list(&mut self) -> Result<String, Error> {
        self.progress.set_state(WatchState::Listing);
        self.generation += 1;
        let mut page = self.collection.page(None, self.timeout).await?;
        self.sink.send(WatchEvent::ResyncStarted).await?;
        loop {
            for object in page.objects {
                self.apply(Change::Updated(object)).await?;
            }
            match page.continue_token {
                None => break,
                token => page = self.collection.page(token, self.timeout).await?,
            }
        }
        let gone = self.published.iter().filter(|(_, it)| it.generation != self.generation);
        for name in Vec::from_iter(gone.map(|(name, _)| name.clone())) {
            self.remove(&name).await?;
        }
        self.sink.send(WatchEvent::ResyncFinished).await?;
        tracing::info!(watch = self.progress.name(), objects = self.published.len(), "listed");
        self.progress.note_whole_list();
        Ok(page.resource_version)
    }

    async fn apply(&mut self, change: Change) -> Result<(), Error> {
        let (Change::Updated(object) | Change::Deleted(object)) = &change else {
            return Ok(());
        };
        match (object.key(), &change) {
            (Ok(key), Change::Updated(_)) => self.upsert(key, object).await,
            (Ok(key), _) => self.remove(key.object_name()).await,
            (Err(error), _) => {
                self.report_bad_object(None, &error);
                Ok(())
            }
        }
    }

    async fn upsert(&mut self, key: ObjectKey, object: &RawObject) -> Result<(), Error> {
        let name = key.object_name();
        let object = match object.decode::<K>() {
            Ok(object) => Arc::new(object),
            Err(error) => {
                self.report_bad_object(Some(&key), &error);
                // Its earlier state may grant what it no longer does.
                return self.remove(name).await;
            }
        };
        if self.published.get(name).is_some_and(|earlier| *earlier.uid != *key.uid()) {
            self.remove(name).await?;
        }
        let published = Published { uid: key.uid().into(), generation: self.generation };
        self.published.insert(name.clone(), published);
        self.send(WatchEvent::Upsert(key, object)).await
    }

    async fn remove(&mut self, name: &ObjectName) -> Result<(), Error> {
        match self.published.remove_entry(name) {
            Some((name, it)) => self.send(WatchEvent::Remove(ObjectKey::of(name, it.uid))).await,
            None => Ok(()),
        }
    }

    async fn send(&mut self, event: WatchEvent<K>) -> Result<(), Error> {
        self.sink.send(event).await?;
        self.progress.set_objects(self.published.len());
        Ok(())
    }

    fn report_bad_object(&self, key: Option<&ObjectKey>, error: &Error) {
        self.progress.count_error(error.kind());
        if let Some(suppressed) = self.bad_objects.admit(self.started.elapsed().as_nanos() as u64) {
            let (watch, object) = (self.progress.name(), key.map(ObjectKey::to_string));
            tracing::warn!(watch, object, %error, suppressed, "left out an object");
        }
    }
}
