//! Why a send or a receive did not happen.

use std::fmt;

/// What stood in the way: `Unready` is a full channel to a sender, and an empty one to a receiver.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Obstacle {
    Closed,
    Unready,
    TimedOut,
}

/// A send that did not happen. It holds the value.
#[derive(Clone, PartialEq, Eq)]
pub struct SendError<T> {
    value: T,
    obstacle: Obstacle,
}

impl<T> SendError<T> {
    pub(super) fn new(value: T, obstacle: Obstacle) -> Self {
        Self { value, obstacle }
    }

    /// The channel is closed.
    pub fn is_closed(&self) -> bool {
        self.obstacle == Obstacle::Closed
    }

    /// There was no room, and the send would not wait.
    pub fn is_full(&self) -> bool {
        self.obstacle == Obstacle::Unready
    }

    /// No room came within the limit.
    pub fn is_timeout(&self) -> bool {
        self.obstacle == Obstacle::TimedOut
    }

    /// The value that was not sent.
    pub fn into_inner(self) -> T {
        self.value
    }
}

impl<T> fmt::Debug for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SendError({self})")
    }
}

impl<T> fmt::Display for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.obstacle {
            Obstacle::Closed => "the channel is closed",
            Obstacle::Unready => "the channel is full",
            Obstacle::TimedOut => "timed out waiting for room in the channel",
        })
    }
}

impl<T> std::error::Error for SendError<T> {}

/// A receive that got nothing.
#[derive(Clone, PartialEq, Eq)]
pub struct RecvError(Obstacle);

impl RecvError {
    pub(crate) fn new(obstacle: Obstacle) -> Self {
        Self(obstacle)
    }

    /// It is closed and empty: nothing more will come.
    pub fn is_closed(&self) -> bool {
        self.0 == Obstacle::Closed
    }

    /// Nothing was there, and the receive would not wait.
    pub fn is_empty(&self) -> bool {
        self.0 == Obstacle::Unready
    }

    /// Nothing came within the limit.
    pub fn is_timeout(&self) -> bool {
        self.0 == Obstacle::TimedOut
    }
}

impl fmt::Debug for RecvError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RecvError({self})")
    }
}

impl fmt::Display for RecvError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Obstacle::Closed => "closed, with nothing left to receive",
            Obstacle::Unready => "nothing to receive yet",
            Obstacle::TimedOut => "timed out waiting for something to receive",
        })
    }
}

impl std::error::Error for RecvError {}
