//! The limits that both formats share.

/// For a file, and for one document of a stream.
pub(super) const MAX_BYTES: usize = 256 << 20;
/// For one document. It bounds memory, as a value of two bytes takes far more once it is read.
pub(super) const MAX_VALUES: usize = 5_000_000;
pub(super) const MAX_DEPTH: usize = 100;
