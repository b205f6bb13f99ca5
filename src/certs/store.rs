//! The store trait, and the store in memory.

use std::sync::Arc;

use parking_lot::Mutex;

use super::error::Error;
use super::identity::Identity;
use super::issuer::BoxFuture;

/// Keeps one [`Identity`].
///
/// Either future is dropped when the attempt times out or the refresher stops. That must leave the
/// old identity or the new one, whole.
pub trait Store: Send + Sync + 'static {
    /// The stored identity, or `None` if there is none yet. Called at every check.
    ///
    /// A retryable error counts as an unreadable certificate, and so leads to a renewal, unless it is
    /// [`unavailable`](Error::unavailable).
    fn load(&self) -> impl Future<Output = Result<Option<Identity>, Error>> + Send;

    /// Replaces the stored identity, so that the next `load` returns this one. A store that has
    /// several writers may refuse with a [`conflict`](Error::conflict).
    fn save(&self, identity: &Identity) -> impl Future<Output = Result<(), Error>> + Send;

    /// Whether replicas write to it. A running refresher then leaves a certificate with other names in it
    /// for up to ten minutes, so that old and new replicas do not fight during a rollout. Default: false.
    fn is_shared(&self) -> bool {
        false
    }
}

impl<S: Store> Store for Arc<S> {
    fn load(&self) -> impl Future<Output = Result<Option<Identity>, Error>> + Send {
        S::load(self)
    }

    fn save(&self, identity: &Identity) -> impl Future<Output = Result<(), Error>> + Send {
        S::save(self, identity)
    }

    fn is_shared(&self) -> bool {
        S::is_shared(self)
    }
}

/// [`Store`] in a form that can be boxed.
pub(super) trait DynStore: Send + Sync {
    fn load_boxed(&self) -> BoxFuture<'_, Option<Identity>>;
    fn save_boxed<'a>(&'a self, identity: &'a Identity) -> BoxFuture<'a, ()>;
    fn has_replicas(&self) -> bool;
}

impl<S: Store> DynStore for S {
    fn load_boxed(&self) -> BoxFuture<'_, Option<Identity>> {
        Box::pin(self.load())
    }

    fn save_boxed<'a>(&'a self, identity: &'a Identity) -> BoxFuture<'a, ()> {
        Box::pin(self.save(identity))
    }

    fn has_replicas(&self) -> bool {
        self.is_shared()
    }
}

/// A [`Store`] that keeps the key off the disk. Clones share one identity, and no call waits.
#[derive(Debug, Clone, Default)]
pub struct MemoryStore(Arc<Mutex<Option<Identity>>>);

impl MemoryStore {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Store for MemoryStore {
    async fn load(&self) -> Result<Option<Identity>, Error> {
        Ok(self.0.lock().clone())
    }

    async fn save(&self, identity: &Identity) -> Result<(), Error> {
        *self.0.lock() = Some(identity.clone());
        Ok(())
    }
}
