//! What a full queue does with one more.

/// What a publish does when a queue is full.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub enum Overflow {
    /// The publisher waits for room. Nothing is lost.
    #[default]
    Wait,
    /// The new event is dropped and reported. The publish returns `Ok` at once.
    DropNewest,
    /// The oldest event whose call has not begun is dropped and reported. The publish returns `Ok`
    /// at once. At capacity 0, with no consumer free, that is the new event.
    DropOldest,
}
