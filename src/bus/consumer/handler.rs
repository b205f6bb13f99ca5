//! The forms that an async handler can take.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::bus::event::Event;
use crate::bus::leader::Leadership;
use crate::bus::queue::call::CallContext;
use crate::error::HandlerError;

/// An async consumer that owns state, for [`handle_with`](crate::ConsumerBuilder::handle_with).
///
/// ```
/// use lanebus::{Handler, HandlerError};
///
/// struct Total(u64);
///
/// impl Handler<u64> for Total {
///     async fn handle(&mut self, amount: &u64) -> Result<(), HandlerError> {
///         self.0 = self.0.checked_add(*amount).ok_or("the total overflowed")?;
///         Ok(())
///     }
/// }
/// ```
pub trait Handler<T>: Send + 'static {
    /// Handles one event. A timeout, or the end of shutdown's grace, drops the future.
    fn handle(&mut self, event: &T) -> impl Future<Output = Result<(), HandlerError>> + Send;
}

pub(super) trait AsyncHandler<T>: Send {
    /// This runs a user's code too, and so may panic.
    fn handle(
        &mut self,
        call: &mut CallContext<T>,
        is_last_attempt: bool,
    ) -> impl Future<Output = Result<(), HandlerError>> + Send;
}

/// Borrows each event.
struct Borrowing<H>(H);

pub(super) fn borrowing<T: Event>(handler: impl Handler<T>) -> impl AsyncHandler<T> {
    Borrowing(handler)
}

impl<T: Event, H: Handler<T>> AsyncHandler<T> for Borrowing<H> {
    #[inline(always)]
    fn handle(
        &mut self,
        call: &mut CallContext<T>,
        _: bool,
    ) -> impl Future<Output = Result<(), HandlerError>> + Send {
        self.0.handle(call.event())
    }
}

/// Takes each event.
struct Owning<H>(H);

pub(super) fn owning<T: Event, F>(
    handler: impl FnMut(T) -> F + Send + 'static,
) -> impl AsyncHandler<T>
where
    F: Future<Output = Result<(), HandlerError>> + Send + 'static,
{
    Owning(handler)
}

impl<T: Event, H, F> AsyncHandler<T> for Owning<H>
where
    H: FnMut(T) -> F + Send + 'static,
    F: Future<Output = Result<(), HandlerError>> + Send,
{
    #[inline(always)]
    fn handle(
        &mut self,
        call: &mut CallContext<T>,
        is_last_attempt: bool,
    ) -> impl Future<Output = Result<(), HandlerError>> + Send {
        let event = call.own_event(is_last_attempt);
        // A guard, so that the future need not be moved.
        let _step_down = StepDownOnDrop(call.leadership());
        (self.0)(event)
    }
}

struct StepDownOnDrop<'a>(&'a mut Leadership);

impl Drop for StepDownOnDrop<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.step_down();
    }
}

/// Lets several tasks use one `FnMut`. They take turns to make their futures, not to run them.
pub(super) fn share<T, F>(handler: impl FnMut(T) -> F + Send) -> impl FnMut(T) -> F + Send + Clone {
    let handler = Arc::new(Mutex::new(handler));
    move |event| (handler.lock())(event)
}
