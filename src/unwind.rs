//! Keeps a panic in a user's code from reaching ours.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::error::HandlerError;

/// Runs `work`, and turns a panic into an error that carries its message.
#[inline(always)]
pub(crate) fn catch<R>(work: impl FnOnce() -> R) -> Result<R, HandlerError> {
    catch_unwind(AssertUnwindSafe(work)).map_err(describe)
}

/// Runs `work` whose panic is nobody's failure. The panic hook has already made it known.
#[inline(always)]
pub(crate) fn contain(work: impl FnOnce()) {
    let _ = catch(work);
}

/// Drops a value whose `Drop` may panic.
#[inline(always)]
pub(crate) fn discard<T>(value: T) {
    contain(|| drop(value));
}

/// A pinned future that may panic when it is polled or dropped.
pub(crate) struct Untrusted<'a, F>(Pin<&'a mut Option<F>>);

impl<'a, F: Future> Untrusted<'a, F> {
    /// Takes `pin!(Some(future))`: the option lets the future be dropped in place.
    pub(crate) fn new(future: Pin<&'a mut Option<F>>) -> Self {
        Self(future)
    }

    /// For one that was given `pin!(None)`.
    #[inline(always)]
    pub(crate) fn make(&mut self, future: impl FnOnce() -> F) -> Result<(), HandlerError> {
        catch(
            #[inline(always)]
            || self.0.set(Some(future())),
        )
    }
}

impl<F: Future> Future for Untrusted<'_, F> {
    type Output = Result<F::Output, HandlerError>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let future = self.0.as_mut().as_pin_mut().expect("emptied only on drop");
        match catch(|| future.poll(cx)) {
            Ok(poll) => poll.map(Ok),
            Err(panic) => Poll::Ready(Err(panic)),
        }
    }
}

impl<F> Drop for Untrusted<'_, F> {
    #[inline(always)]
    fn drop(&mut self) {
        contain(|| self.0.set(None));
    }
}

#[cold]
fn describe(payload: Box<dyn Any + Send>) -> HandlerError {
    let message = (payload.downcast_ref::<&str>().copied())
        .or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    let error = HandlerError::from(format!("panicked: {}", message.unwrap_or("no message")));
    // A payload may panic again when dropped, and so may that panic's payload.
    if let Err(next) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
        std::mem::forget(next);
    }
    error
}
