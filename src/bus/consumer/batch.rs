//! The public way to register a consumer of batches.

use std::fmt;
use std::sync::Arc;

use super::gather::BatchLimits;
use super::handler::{Handler, borrowing, owning, share};
use super::launch::Launch;
use super::options::{Form, Options};
use super::subscription::Subscription;
use crate::bus::core::Core;
use crate::bus::event::Event;
use crate::bus::topic::config::Topic;
use crate::error::{Error, HandlerError};

/// A consumer of batches being set up, from [`ConsumerBuilder::batch`](crate::ConsumerBuilder::batch).
#[must_use = "a consumer is registered only by one of the `handle` methods"]
pub struct BatchBuilder<T> {
    core: Arc<Core>,
    topic: Topic<T>,
    options: Options<T>,
    limits: BatchLimits,
}

impl<T: Event> BatchBuilder<T> {
    pub(super) fn new(
        core: Arc<Core>,
        topic: Topic<T>,
        options: Options<T>,
        limits: BatchLimits,
    ) -> Self {
        Self { core, topic, options, limits }
    }

    /// Registers a sync handler, which runs on a thread of its own and needs no runtime.
    pub fn handle(
        self,
        mut handler: impl FnMut(&[T]) -> Result<(), HandlerError> + Send + 'static,
    ) -> Result<Subscription, Error> {
        let limits = self.limits;
        self.launch(Form::Handle)?.sync_batches(limits, move |batch| handler(batch))
    }

    /// Registers an async handler, which needs a tokio runtime.
    pub fn handle_async<F>(
        self,
        handler: impl FnMut(Vec<T>) -> F + Send + 'static,
    ) -> Result<Subscription, Error>
    where
        F: Future<Output = Result<(), HandlerError>> + Send + 'static,
    {
        let (limits, launch) = (self.limits, self.launch(Form::HandleAsync)?);
        let handlers = std::iter::repeat_n(share(handler), launch.workers()).map(owning);
        launch.async_batches(limits, handlers)
    }

    /// Registers an async handler that owns state and borrows each batch.
    pub fn handle_with(self, handler: impl Handler<Vec<T>>) -> Result<Subscription, Error> {
        let limits = self.limits;
        self.launch(Form::HandleWith)?.async_batches(limits, [borrowing(handler)])
    }

    fn launch(self, form: Form) -> Result<Launch<T>, Error> {
        Launch::new(self.core, &self.topic, self.options, form)
    }
}

impl<T> fmt::Debug for BatchBuilder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchBuilder")
            .field("topic", &self.topic)
            .field("name", &self.options.name())
            .finish_non_exhaustive()
    }
}
