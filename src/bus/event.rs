//! What a topic can carry.

use std::any::Any;

/// What a topic can carry. It is implemented for every type that qualifies; put large or
/// non-`Clone` payloads in an `Arc`.
///
/// The bus may clone an event while it holds a lock, so `clone` must not use the bus.
pub trait Event: Clone + Send + Sync + 'static {}

impl<T: Clone + Send + Sync + 'static> Event for T {}

pub(crate) type AnyEvent = dyn Any + Send + Sync;

/// Why no downcast to a topic's type can fail.
pub(crate) const CHECKED: &str = "the topic's type was checked";
