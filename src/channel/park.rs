//! Lets a thread wait as a task does, so that every protocol is written once, as a future.

use std::cell::{Cell, RefCell};
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use crate::sync::{self, Condvar, SleepLock, per_thread};

const NO_PANIC: &str = "nothing panics under a signal's lock";

/// Runs a future on this thread. Unlike a runtime's `block_on`, it works anywhere.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    block_until(None, future).expect("there is no deadline")
}

/// As [`block_on`], but gives up after `limit`. The future is polled at least once.
pub(crate) fn block_within<F: Future>(limit: Duration, future: F) -> Option<F::Output> {
    block_until(sync::now().checked_add(limit), future)
}

fn block_until<F: Future>(deadline: Option<Instant>, future: F) -> Option<F::Output> {
    let _unblock = Unblock(IS_BLOCKING.with(|it| it.replace(true)));
    let parker = Parker::borrow();
    let mut cx = Context::from_waker(&parker.waker);
    let mut future = pin!(future);
    let output = loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut cx) {
            break Some(output);
        }
        if deadline.is_some_and(|deadline| sync::now() >= deadline) {
            break None;
        }
        parker.signal.wait(deadline);
    };
    parker.give_back();
    output
}

struct Parker {
    signal: Arc<Signal>,
    waker: Waker,
}

per_thread! {
    static SPARE_PARKERS: RefCell<Vec<Parker>> = RefCell::new(Vec::new());
    static IS_BLOCKING: Cell<bool> = Cell::new(false);
}

/// Whether the running future is being polled by [`block_on`] or [`block_within`].
pub(super) fn is_blocking() -> bool {
    IS_BLOCKING.with(Cell::get)
}

/// Puts back what [`is_blocking`] gave before.
struct Unblock(bool);

impl Drop for Unblock {
    fn drop(&mut self) {
        IS_BLOCKING.with(|it| it.set(self.0));
    }
}

impl Parker {
    /// Nested waits each get their own, or the inner would swallow the outer's wake-up.
    fn borrow() -> Self {
        let spare = SPARE_PARKERS.try_with(|spares| spares.borrow_mut().pop());
        spare.ok().flatten().unwrap_or_else(|| {
            let signal = Arc::new(Signal::default());
            let waker = Waker::from(Arc::clone(&signal));
            Self { signal, waker }
        })
    }

    fn give_back(self) {
        let _ = SPARE_PARKERS.try_with(|spares| spares.borrow_mut().push(self));
    }
}

/// The standard library's lock and condition variable keep all their state in place, so a wake-up
/// touches one cache line where parking_lot's would touch several.
#[derive(Default)]
struct Signal {
    state: SleepLock<State>,
    sleeper: Condvar,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Awake,
    Asleep,
    Notified,
}

impl Signal {
    /// May return early, which costs only a poll.
    fn wait(&self, deadline: Option<Instant>) {
        let mut state = self.state.lock().expect(NO_PANIC);
        if *state != State::Notified {
            *state = State::Asleep;
            state = match deadline {
                Some(deadline) => {
                    let limit = deadline.saturating_duration_since(sync::now());
                    self.sleeper.wait_timeout(state, limit).expect(NO_PANIC).0
                }
                None => self.sleeper.wait(state).expect(NO_PANIC),
            };
        }
        *state = State::Awake;
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let before = mem::replace(&mut *self.state.lock().expect(NO_PANIC), State::Notified);
        if before == State::Asleep {
            self.sleeper.notify_one();
        }
    }
}
