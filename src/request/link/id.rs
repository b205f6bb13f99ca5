//! The identity of one attempt.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

/// Names one attempt at a call. The peer must send it back with its reply.
///
/// Half of it is drawn at random for each [`Link`](super::Link) and half counts attempts, so a reply
/// from before a restart is not taken for a new one. It is not a secret. On the wire it can be a
/// `u128` or, through `Display` and `FromStr`, 32 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct AttemptId {
    pub(super) link: u64,
    pub(super) number: u64,
}

impl From<AttemptId> for u128 {
    fn from(id: AttemptId) -> Self {
        (Self::from(id.link) << 64) | Self::from(id.number)
    }
}

impl From<u128> for AttemptId {
    fn from(bits: u128) -> Self {
        Self { link: (bits >> 64) as u64, number: bits as u64 }
    }
}

impl FromStr for AttemptId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        u128::from_str_radix(text, 16).map(Self::from)
    }
}

impl fmt::Display for AttemptId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from(*self))
    }
}

impl fmt::Debug for AttemptId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AttemptId({self})")
    }
}
