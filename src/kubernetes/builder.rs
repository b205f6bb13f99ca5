//! A watcher's settings.

use std::collections::HashSet;
use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::runtime::Handle;

use super::error::Error;
use super::event::WatchEvent;
use super::progress::Progress;
use super::reflector::Reflector;
use super::sink::{Mapped, Sink};
use super::watch::Watch;
use super::watcher::{Task, Watcher};
use crate::common::race::race;
use crate::{Backoff, Bus, Event, Topic};

/// The server takes the length of a watch in whole seconds, and it is half of this.
const TIMEOUTS: RangeInclusive<Duration> = Duration::from_secs(2)..=Duration::from_secs(3600);

/// Settings for a [`Watcher`]. [`start`](Self::start) reports any that cannot work.
#[must_use]
pub struct WatcherBuilder {
    bus: Bus,
    watches: Vec<(String, Launch)>,
    first_error: Option<Error>,
    name_prefix: String,
    timeout: Duration,
    stale_after: Option<Duration>,
    backoff: Backoff,
}

type Launch = Box<dyn FnOnce(Progress, Duration, Backoff) -> Task + Send>;

impl Watcher {
    /// Begins setting up watches that publish to `bus`.
    pub fn builder(bus: &Bus) -> WatcherBuilder {
        WatcherBuilder {
            bus: bus.clone(),
            watches: Vec::new(),
            first_error: None,
            name_prefix: String::new(),
            timeout: Duration::from_secs(30),
            stale_after: None,
            backoff: Backoff::exponential(Duration::from_millis(500))
                .jitter(0.2)
                .cap(Duration::from_secs(30)),
        }
    }
}

impl WatcherBuilder {
    /// Publishes the watch's events on `topic`. Register its consumers first.
    ///
    /// While a queue is full the watch reads no more. A queue that drops events may lose a removal.
    pub fn watch<K>(self, watch: Watch<K>, topic: &Topic<WatchEvent<K>>) -> Self
    where
        K: DeserializeOwned + Send + Sync + 'static,
    {
        self.watch_map(watch, topic, Some)
    }

    /// As [`watch`](Self::watch), but publishes what `map` makes of each event, if anything. Use it to
    /// queue only the fields that you need. If `map` panics, the watch stops.
    pub fn watch_map<K, T: Event>(
        self,
        watch: Watch<K>,
        topic: &Topic<T>,
        map: impl FnMut(WatchEvent<K>) -> Option<T> + Send + 'static,
    ) -> Self
    where
        K: DeserializeOwned + Send + Sync + 'static,
    {
        match self.bus.publisher(topic) {
            Ok(publisher) => self.add(watch, Mapped::new(publisher, map)),
            Err(error) => self.refuse(error),
        }
    }

    /// Keeps a [`ScopeKeeper`](crate::scope::ScopeKeeper)'s inventory current with `cluster` and its
    /// namespaces, whose IDs are their UIDs. The watch is named `namespaces`. Start the keeper first.
    #[cfg(feature = "scope")]
    pub fn namespaces(self, client: kube::Client, cluster: crate::scope::Cluster) -> Self {
        let (watch, map) = super::namespaces::feed(client, cluster);
        self.watch_map(watch, &crate::scope::INVENTORY, map)
    }

    /// Keeps a pull-secret [`Store`](crate::pull_secrets::Store) current with the cluster of this ID.
    /// Start its [consumer](crate::pull_secrets::StoreConsumer) first.
    ///
    /// The watches are named `dockerconfigjson-secrets`, `dockercfg-secrets` and `serviceaccounts`. No
    /// other Secret is fetched. Their first lists are one resync of the cluster.
    #[cfg(feature = "pull-secrets")]
    pub fn pull_secrets(self, client: kube::Client, cluster_id: impl Into<String>) -> Self {
        use super::pull_secrets::{self, Feed};

        let feed = match self.bus.publisher(&crate::pull_secrets::CHANGES) {
            Ok(changes) => Feed::new(changes, cluster_id.into()),
            Err(error) => return self.refuse(error),
        };
        let secrets = pull_secrets::SECRET_WATCHES.into_iter();
        secrets
            .fold(self, |builder, (name, of_type)| {
                builder.add(pull_secrets::secrets(name, &client, of_type), feed.secrets(of_type))
            })
            .add(pull_secrets::accounts(&client), feed.accounts())
    }

    /// Goes in front of each watch's name, so that the watchers of two clusters can share a registry.
    pub fn name_prefix(mut self, prefix: impl Into<String>) -> Self {
        self.name_prefix = prefix.into();
        self
    }

    /// The longest silence of a list or a watch, from 2 s to an hour. Each watch request lasts half
    /// of this, so that a healthy server is heard from twice as often. Default: 30 s.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout = limit;
        self
    }

    /// A watch that has had no contact for this long is stale, and so not ready. It must be at least
    /// the [`timeout`](Self::timeout). Default: twice that.
    pub fn stale_after(mut self, limit: Duration) -> Self {
        self.stale_after = Some(limit);
        self
    }

    /// The waits after failures. It starts afresh only once a watch request has run its course.
    /// Default: 500 ms, doubling up to 30 s, with 20% jitter.
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.backoff = backoff;
        self
    }

    /// Starts the first lists. [`Watcher::synced`] waits for them.
    ///
    /// # Errors
    ///
    /// If a setting cannot work, two watches have one name, the bus lacks a topic, or there is no tokio
    /// runtime. A server that is down or refuses is no error here: see [`Watcher::statuses`].
    pub fn start(self) -> Result<Watcher, Error> {
        let stale_after = self.stale_after.unwrap_or(self.timeout.saturating_mul(2));
        self.check(stale_after)?;
        let runtime = Handle::try_current()
            .map_err(|_| Error::invalid_option("a watcher must be started in a tokio runtime"))?;
        let launch = |(name, launch): (String, Launch)| {
            let progress = Progress::new(format!("{}{name}", self.name_prefix), stale_after);
            let watching = launch(progress.clone(), self.timeout, self.backoff.clone());
            (progress, Box::pin(race(self.bus.closing(), watching)) as Task)
        };
        Ok(Watcher::spawn(&runtime, self.watches.into_iter().map(launch).collect()))
    }

    fn check(&self, stale_after: Duration) -> Result<(), Error> {
        let (timeout, mut seen) = (self.timeout, HashSet::new());
        let mut names = self.watches.iter().map(|(name, _)| name);
        let fault = if let Some(error) = &self.first_error {
            return Err(error.clone());
        } else if !TIMEOUTS.contains(&timeout) {
            format!("a `timeout` of {timeout:?} is outside {TIMEOUTS:?}")
        } else if stale_after < timeout {
            format!("`stale_after` is {stale_after:?}; give at least the `timeout`, {timeout:?}")
        } else if self.watches.is_empty() {
            "a watcher needs at least one watch".to_owned()
        } else if let Some(name) = names.find(|&name| name.is_empty() || !seen.insert(name)) {
            format!("the name {name:?} is empty or taken; give each watch its own")
        } else {
            return Ok(());
        };
        Err(Error::invalid_option(fault))
    }

    fn add<K>(mut self, watch: Watch<K>, sink: impl Sink<K>) -> Self
    where
        K: DeserializeOwned + Send + Sync + 'static,
    {
        let (name, collection) = watch.into_parts();
        let launch: Launch = Box::new(|progress, timeout, backoff| {
            Box::pin(Reflector::new(collection, sink, progress, timeout).run(backoff))
        });
        self.watches.push((name, launch));
        self
    }

    fn refuse(mut self, error: crate::Error) -> Self {
        self.first_error.get_or_insert_with(|| Error::from_bus(&error));
        self
    }
}

impl fmt::Debug for WatcherBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = Vec::from_iter(self.watches.iter().map(|(name, _)| name));
        f.debug_struct("WatcherBuilder").field("watches", &names).finish_non_exhaustive()
    }
}
