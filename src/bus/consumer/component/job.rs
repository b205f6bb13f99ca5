//! A component's calls that have no event.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::method::{BoxFuture, OnState};
use crate::bus::consumer::attempts::AsyncRunner;
use crate::bus::consumer::handler::AsyncHandler;
use crate::bus::consumer::policy::Policy;
use crate::bus::leader::Leadership;
use crate::bus::queue::call::CallContext;
use crate::bus::queue::outcome::Outcome;
use crate::bus::runner::Runner;
use crate::error::HandlerError;

type ErasedMethod<S> =
    dyn for<'a> FnMut(&'a mut S) -> BoxFuture<'a, Result<(), HandlerError>> + Send;

pub(super) struct Job<S>(Box<ErasedMethod<S>>);

impl<S: Send + 'static> Job<S> {
    pub(super) fn new(method: impl for<'a> OnState<'a, S>) -> Self {
        Self(Box::new(move |state| Box::pin(method(state))))
    }

    /// It never unwinds.
    pub(super) async fn run(&mut self, state: &mut S, policy: &Arc<Policy<()>>) -> Outcome {
        let mut call = CallContext::new(0, 0, Leadership::new(None));
        call.begin_own((), None);
        AsyncRunner::new(JobCall { job: self, state }, Arc::clone(policy))
            .run(&mut call, &mut None)
            .await
    }
}

struct JobCall<'a, S> {
    job: &'a mut Job<S>,
    state: &'a mut S,
}

impl<S: Send> AsyncHandler<()> for JobCall<'_, S> {
    fn handle(
        &mut self,
        _: &mut CallContext<()>,
        _: bool,
    ) -> impl Future<Output = Result<(), HandlerError>> + Send {
        (self.job.0)(self.state)
    }
}

/// When a periodic job is next to run.
pub(super) struct Schedule {
    period: Duration,
    /// `None` is beyond the end of time.
    due: Option<Instant>,
}

impl Schedule {
    pub(super) fn starting_now(period: Duration) -> Self {
        Self { period, due: Instant::now().checked_add(period) }
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.due
    }

    /// For when the run that `began` has ended. If the next is due already, it is put off by a period, so that runs do not
    /// pile up and events get their turn.
    pub(super) fn advance(&mut self, began: Instant) {
        let (now, next) = (Instant::now(), began.checked_add(self.period));
        self.due = next.filter(|&next| next > now).or_else(|| now.checked_add(self.period));
    }
}
