//! A close-safe channel: many senders, many receivers, first in first out, for threads and tasks.
//!
//! - Either end may close it at any time, any number of times, without waiting. So does dropping
//!   the last handle of an end. Closing wakes every waiter.
//! - A send either returns `Ok`, and then the value can be received even after the close, or hands
//!   the value back.
//! - A cancelled `send` has sent nothing, a cancelled `recv` has taken nothing, and neither
//!   swallows another waiter's wake-up. Waiters are served in order, so none starves.
//! - At capacity 0 a send succeeds when a receiver is waiting. If that receiver then cancels, the
//!   value waits for the next one.
//!
//! The blocking forms never panic inside a runtime, but they do block their thread.
//!
//! ```
//! let (sender, receiver) = lanebus::channel::bounded(2);
//! sender.try_send("first")?;
//! receiver.close();
//!
//! assert_eq!(sender.try_send("late").unwrap_err().into_inner(), "late");
//! assert_eq!(receiver.iter().collect::<Vec<_>>(), ["first"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub(crate) mod buffer;
mod error;
mod give_way;
mod latch;
#[cfg(all(test, lanebus_loom))]
pub(crate) mod models;
mod park;
mod receiver;
mod sender;
mod shared;
mod timer;
mod wait_list;

use std::sync::Arc;
use std::task::Poll;

pub(crate) use error::Obstacle;
pub use error::{RecvError, SendError};
pub(crate) use give_way::{Patience, cooperate, has_light_budget, lock_patiently, yield_once};
pub(crate) use latch::{Interruptible, Latch};
pub(crate) use park::{block_on, block_within};
pub use receiver::{IntoIter, Iter, Receiver};
pub use sender::Sender;
pub(crate) use timer::{Runs, sleep_until};
pub(crate) use wait_list::{Stale, Ticket, WaitList, Wakeups};

/// A channel that holds up to `capacity` values: 0 is a hand-off, and `usize::MAX` is unbounded.
/// Memory follows use, not capacity.
pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    let shared = Arc::new(shared::Shared::new(capacity));
    (Sender(Arc::clone(&shared)), Receiver::new(shared))
}

/// A channel whose senders never wait.
pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    bounded(usize::MAX)
}

#[inline]
fn pending_if_unready<R>(result: Result<R, Obstacle>) -> Poll<Result<R, Obstacle>> {
    match result {
        Err(Obstacle::Unready) => Poll::Pending,
        settled => Poll::Ready(settled),
    }
}

/// Gives the other end a moment before a thread goes to sleep. A hand-off gains nothing by that:
/// it can happen only once one end is in line.
#[inline]
fn retry_briefly<R>(
    capacity: usize,
    mut attempt: impl FnMut() -> Result<R, Obstacle>,
) -> Result<R, Obstacle> {
    match attempt() {
        Err(Obstacle::Unready) if capacity > 0 => {
            block_on(give_way::pause(Runs::OnThread));
            attempt()
        }
        settled => settled,
    }
}
