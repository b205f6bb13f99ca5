//! The queues between publishers and consumers. Both kinds of lane are made of the same parts.
//!
//! ```text
//!              Inlet (one lock)                  Queue (a lock each)
//! publishers → Gate ─┬─ Feed: trays ──absorb──→ Outlet: shelves → Worker → handler
//!                    └─ Feed: trays ──absorb──→ Outlet: shelves → Worker → handler
//! ```
//!
//! A blocking lane is one inlet and one queue, with a shelf for each event type, a table there for
//! each topic, and a seat at that for each consumer. A concurrent lane has an inlet for each topic
//! and a queue for each consumer.
//!
//! Publishers lock the inlet and workers lock their outlet, so they meet only once a batch, when a
//! worker absorbs what its feed has staged. Whoever takes both locks takes the inlet's first, and
//! can then reach every event whose call has not begun.
//!
//! Three short ways skip most of that: [`express`], [`sprint`] and [`early_call`]. Each leaves its
//! bookkeeping to whoever takes the lock next, so always lock through [`Inlet::lock`] and
//! [`Queue::lock`].
//!
//! No handler, filter, hook or event's `Drop` may run under either lock: see [`Deferred`].

mod admission;
mod backlog;
mod deferred;
mod desk;
mod early_call;
mod envelope;
mod express;
mod feed;
mod hand;
mod inlet;
mod job;
mod key_order;
mod ledger;
mod line;
mod membership;
mod outlet;
mod port;
mod reading;
mod run_list;
mod shelf;
mod sleepers;
mod sprint;
mod staging;
mod table;
mod track;
mod tray;
mod worker;

pub(super) use admission::{Source, Wait};
pub(super) use deferred::Deferred;
pub(super) use desk::{Desk, Next};
pub(super) use envelope::{Batch, Draft, Extras};
pub(super) use inlet::Inlet;
pub(super) use job::{Job, Outcome, Runner};
pub(super) use membership::{Leaving, Registration};
pub(super) use outlet::{Queue, Serves};
pub(super) use shelf::{AnyShelf, Remains, Shelf};
pub(super) use table::Address;
pub(super) use track::Track;
pub(super) use worker::Worker;
