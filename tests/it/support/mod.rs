//! What the core's tests share.

mod gate;
mod logs;
mod rig;
mod scrape;
mod seen;
mod watchdog;

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

pub(crate) use gate::Gate;
pub(crate) use logs::Logs;
pub(crate) use rig::{A, B, Reported, Rig, on_both_lanes};
pub(crate) use scrape::Scrape;
pub(crate) use seen::{Seen, Timeline};
pub(crate) use watchdog::{paused, threaded, until, watched};

/// A limit that no passing test reaches in real time.
pub(crate) const AGES: Duration = secs(3600);

pub(crate) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(crate) const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub(crate) fn poll_once<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// Polls a future once, and checks that it has to wait. Dropping the result cancels it.
#[track_caller]
pub(crate) fn waiting<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(poll_once(future.as_mut()).is_pending(), "it did not wait");
    future
}

/// Runs a future as a busy task would, which gets to it only `delay` after each wake-up.
pub(crate) async fn polled_late<F: Future>(delay: Duration, future: F) -> F::Output {
    struct Signal(tokio::sync::Notify);

    impl Wake for Signal {
        fn wake(self: Arc<Self>) {
            self.0.notify_one();
        }
    }

    let (mut future, signal) = (pin!(future), Arc::new(Signal(Default::default())));
    let waker = Waker::from(Arc::clone(&signal));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        signal.0.notified().await;
        tokio::time::sleep(delay).await;
    }
}

/// Runs a closure when dropped.
pub(crate) struct OnDrop<F: FnMut()>(pub(crate) F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
