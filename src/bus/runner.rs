//! How a worker makes a call: by blocking its thread, or as part of its task.

use std::future::ready;

use super::event::Event;
use super::queue::call::{CallContext, LaneHandler, ThreadHandler};
use super::queue::outcome::Outcome;
use crate::channel::ExecMode;

/// Makes a worker's calls. It never unwinds.
pub(crate) trait Runner<T>: Send {
    const MODE: ExecMode;

    /// Whether its task has something else to do before the next call, as a component's may.
    #[inline(always)]
    fn has_other_work(&self) -> bool {
        false
    }

    /// Only a blocking lane lends a handler.
    fn run(
        &mut self,
        call: &mut CallContext<T>,
        lent: &mut Option<LaneHandler>,
    ) -> impl Future<Output = Outcome> + Send;
}

/// For a blocking lane's thread.
pub(crate) struct LaneRunner;

impl<T: Event> Runner<T> for LaneRunner {
    const MODE: ExecMode = ExecMode::Thread;

    #[inline(always)]
    fn run(
        &mut self,
        call: &mut CallContext<T>,
        lent: &mut Option<LaneHandler>,
    ) -> impl Future<Output = Outcome> + Send {
        ready(lent.as_mut().expect("a lane has each consumer's handler").run(call))
    }
}

/// For a thread of one consumer's own.
pub(crate) struct ThreadRunner<H>(H);

impl<H> ThreadRunner<H> {
    pub(crate) fn new(handler: H) -> Self {
        Self(handler)
    }
}

impl<T: Event, H: ThreadHandler<T>> Runner<T> for ThreadRunner<H> {
    const MODE: ExecMode = ExecMode::Thread;

    #[inline(always)]
    fn run(
        &mut self,
        call: &mut CallContext<T>,
        _: &mut Option<LaneHandler>,
    ) -> impl Future<Output = Outcome> + Send {
        call.leadership().step_down();
        ready(self.0.run(call))
    }
}
