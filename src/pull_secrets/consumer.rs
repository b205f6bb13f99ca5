//! Joins a store to the bus: changes in, requests to reprocess out.

use std::collections::HashMap;
use std::time::Duration;

use tokio::task::JoinHandle;

use super::change::Change;
use super::error::{Error, ErrorKind};
use super::reprocess::ReprocessRequest;
use super::store::Store;
use crate::{
    Bus, ConsumerBuilder, Handler, HandlerError, Lane, Overflow, Publisher, Subscription, Topic,
};

/// Publish changes to the store here.
pub const CHANGES: Topic<Change> = Topic::new("pull-secrets.changes");

/// Says which images have new credentials.
///
/// While a consumer's queue is full, later changes wait too, deletions among them.
pub const REPROCESS: Topic<ReprocessRequest> = Topic::new("pull-secrets.reprocess");

/// The concurrent lane `pull-secrets`, with the topics that a [`StoreConsumer`] needs.
pub fn lane() -> Lane {
    Lane::concurrent("pull-secrets").topic(&CHANGES).topic(&REPROCESS)
}

/// Sets up the consumer that keeps a [`Store`] current from [`CHANGES`], and publishes on
/// [`REPROCESS`].
///
/// If part of a change is refused, the rest is applied and the delivery fails with a permanent
/// error, which downcasts to this module's [`Error`].
#[must_use]
#[derive(Debug)]
pub struct StoreConsumer {
    store: Store,
    name: String,
    hold_limit: Duration,
}

impl StoreConsumer {
    /// A consumer for this store.
    pub fn new(store: &Store) -> Self {
        Self {
            store: store.clone(),
            name: "pull-secrets".to_owned(),
            hold_limit: Duration::from_secs(5 * 60),
        }
    }

    /// Its name in the bus's metrics and logs. Default: `pull-secrets`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// How long an unfinished resync may hold a request to reprocess, before the consumer
    /// publishes [`Change::resync_overdue`] to itself. Default: 5 minutes.
    pub fn hold_limit(mut self, limit: Duration) -> Self {
        self.hold_limit = limit;
        self
    }

    /// Registers the consumer on `bus`, which has [`lane`] or the two topics on lanes of your own.
    ///
    /// A lost change could leave a deleted credential in use. So on a concurrent lane the
    /// consumer's queue waits when it is full, whatever the lane's policy. Do not coalesce
    /// [`CHANGES`].
    ///
    /// # Errors
    ///
    /// If the bus lacks either topic, has a consumer of this name on [`CHANGES`] or has shut down,
    /// if there is no tokio runtime, or if [`CHANGES`] is on a blocking lane that drops events.
    pub fn start(self, bus: &Bus) -> Result<Subscription, Error> {
        let keeper = Keeper {
            store: self.store,
            hold_limit: self.hold_limit,
            changes: bus.publisher(&CHANGES).map_err(refused)?,
            reprocess: bus.publisher(&REPROCESS).map_err(refused)?,
            timers: HashMap::new(),
        };
        let consumer = lossless_consumer(bus, self.name)?;
        consumer.handle_with(keeper).map_err(refused)
    }
}

fn refused(error: crate::Error) -> Error {
    let (kind, hint) = match error.kind() {
        crate::ErrorKind::Closed => (ErrorKind::Closed, ""),
        crate::ErrorKind::UnknownTopic => {
            (ErrorKind::InvalidOption, "; `pull_secrets::lane()` has the store's topics")
        }
        _ => (ErrorKind::InvalidOption, ""),
    };
    Error::new(kind, format!("{error}{hint}"))
}

fn lossless_consumer(bus: &Bus, name: String) -> Result<ConsumerBuilder<Change>, Error> {
    let consumer = bus.consumer(&CHANGES, name);
    let mut lanes = bus.snapshot().lanes.into_iter();
    let lane = lanes.find(|lane| lane.topics.iter().any(|topic| topic.name == CHANGES.name()));
    // Only a blocking lane has a queue of its own.
    match lane.and_then(|lane| Some((lane.name, lane.queue?.overflow))) {
        None => Ok(consumer.overflow(Overflow::Wait)),
        Some((_, Overflow::Wait)) => Ok(consumer),
        Some((lane, policy)) => {
            let message = format!(
                "lane {lane:?} has the policy {policy:?}, and a lost change could leave a deleted \
                 credential in use; put topic {:?} on a lane that waits",
                CHANGES.name(),
            );
            Err(Error::new(ErrorKind::InvalidOption, message))
        }
    }
}

struct Keeper {
    store: Store,
    hold_limit: Duration,
    changes: Publisher<Change>,
    reprocess: Publisher<ReprocessRequest>,
    /// One for each cluster whose resync is holding requests.
    timers: HashMap<String, JoinHandle<()>>,
}

impl Handler<Change> for Keeper {
    async fn handle(&mut self, change: &Change) -> Result<(), HandlerError> {
        let outcome = self.store.apply(change);
        if let Some(cluster) = change.cluster() {
            self.update_timer(cluster);
        }
        if let Some(request) = outcome.reprocess {
            // Permanent, since a second try would find the store unchanged and ask for nothing.
            self.reprocess.publish(request).await.map_err(HandlerError::permanent)?;
        }
        Error::combine(&outcome.errors).map_or(Ok(()), |error| Err(HandlerError::permanent(error)))
    }
}

impl Keeper {
    fn update_timer(&mut self, cluster: &str) {
        if !self.store.is_holding_requests(cluster) {
            if let Some(timer) = self.timers.remove(cluster) {
                timer.abort();
            }
        } else if self.timers.get(cluster).is_none_or(JoinHandle::is_finished) {
            let (changes, limit) = (self.changes.clone(), self.hold_limit);
            let overdue = Change::resync_overdue(cluster);
            // The timer only reminds the handler, so aborting it can lose no request.
            let timer = tokio::spawn(async move {
                tokio::time::sleep(limit).await;
                // It fails only once the bus has closed, and then `drop` reports what is held.
                let _ = changes.publish(overdue).await;
            });
            self.timers.insert(cluster.to_owned(), timer);
        }
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        for (cluster, timer) in &self.timers {
            timer.abort();
            tracing::warn!(
                cluster,
                "stopped while an unfinished resync held requests to reprocess"
            );
        }
    }
}
