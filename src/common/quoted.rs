//! Keeps a user's text in a message to one line of modest length.

use std::fmt;

/// Enough for the longest valid Kubernetes label key.
const MAX_QUOTED_CHARS: usize = 320;

/// A user's text in a message: quoted, escaped, and cut short if it is very long.
pub(crate) struct Quoted<'a>(pub(crate) &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.char_indices().nth(MAX_QUOTED_CHARS) {
            Some((end, _)) => write!(f, "{:?}…", &self.0[..end]),
            None => write!(f, "{:?}", self.0),
        }
    }
}
