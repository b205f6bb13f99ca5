//! A [`channel::Queue`](crate::channel::Queue) of events, for a blocking lane or for one consumer.
//!
//! ```text
//! publishers → tail: Incoming ──swap──→ head: Dispatcher ──→ a worker's CallContext
//!                    ├ Envelopes              ├ Backlog: Envelopes, replays, KeyOrder
//!                    └ KeyIndex               ├ Members: the consumers, with their counts
//!                                             ├ Pauses
//!                                             └ an InFlight for each worker, with any Batch
//! ```
//!
//! No handler, filter, hook or event's `Drop` may run under either lock. So whatever removes an event
//! hands it to its caller, to be reported or dropped after the unlock.

pub(crate) mod backlog;
mod batch;
pub(crate) mod call;
pub(crate) mod column;
pub(crate) mod destination;
pub(crate) mod dispatcher;
pub(crate) mod draft;
pub(crate) mod envelope;
pub(crate) mod envelopes;
pub(crate) mod event_queue;
mod guards;
pub(crate) mod header;
mod in_flight;
pub(crate) mod incoming;
mod key_index;
pub(crate) mod key_order;
pub(crate) mod limits;
pub(crate) mod members;
pub(crate) mod outcome;
pub(crate) mod pauses;
pub(crate) mod reporting;
pub(crate) mod slot;
