//! A close-safe channel: many senders, many receivers, first in first out, for threads and tasks.
//!
//! - Either end may close it at any time, any number of times, without waiting. So does dropping
//!   the last handle of an end. Closing wakes every waiter.
//! - A send either returns `Ok`, and then the value can be received even after the close, or hands
//!   the value back.
//! - A cancelled `send` has sent nothing, a cancelled `recv` has taken nothing, and neither
//!   swallows another waiter's wake-up. Waiters are served in order, so none starves.
//! - What a waiter is woken for is kept for it. If it is a future that is no longer polled, that claim
//!   lapses after 10 ms and passes to the newest waiter, which gets 10 ms more for each 100 that wait.
//!   After that anyone may go first. One that was merely slow keeps its place, and gets four times as
//!   long each time, up to 10 s.
//! - At capacity 0 a send succeeds when a receiver is waiting, or has called
//!   [`try_recv`](Receiver::try_recv) while a sender was. If that receiver is gone by then, the value
//!   waits for the next one.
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

mod buffer;
mod coop;
mod error;
mod latch;
#[cfg(all(test, lanebus_loom))]
pub(crate) mod models;
pub(crate) mod overflow;
mod park;
mod permits;
mod queue;
#[cfg(all(test, not(lanebus_loom)))]
mod queue_tests;
mod receiver;
mod sender;
mod shared;
mod spin;
mod terms;
mod timer;
mod wait_list;
mod wait_queue;
mod wakeups;
mod weight;

use std::sync::Arc;

pub(crate) use buffer::{Buffer, HeadBuffer, push, trim};
pub(crate) use coop::{StreamBudget, cooperate, share_woken_task, yield_once};
pub(crate) use error::Obstacle;
pub use error::{RecvError, SendError};
pub(crate) use latch::Latch;
pub(crate) use park::{block_on, block_within};
pub(crate) use queue::{Gather, Queue, TailGuard};
pub use receiver::{IntoIter, Iter, Receiver, TryIter};
pub use sender::Sender;
pub(crate) use spin::Spin;
pub(crate) use terms::{Terms, WaiterKind};
pub(crate) use timer::{ExecMode, sleep_until};
pub(crate) use wait_list::{Ticket, WaitList};
pub(crate) use wait_queue::WaitQueue;
pub(crate) use wakeups::Wakeups;
pub(crate) use weight::{TotalWeight, WeightBound};

/// A channel that holds up to `capacity` values: 0 is a hand-off, and `usize::MAX` is unbounded.
/// Memory follows use, not capacity.
pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    let shared = Arc::new(shared::Shared::new(capacity));
    (Sender::new(Arc::clone(&shared)), Receiver::new(shared))
}

/// A channel whose senders never wait.
pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    bounded(usize::MAX)
}
