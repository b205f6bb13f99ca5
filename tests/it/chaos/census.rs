//! Counts things that must not outlive a round.

use std::convert::Infallible;
use std::sync::mpsc::{self, Receiver, RecvError, Sender};
use std::sync::{Arc, Weak};

/// Counted for as long as it exists, and so is each clone.
#[derive(Clone)]
pub(super) struct Token {
    _held: Arc<Sender<Infallible>>,
}

pub(super) struct Census {
    tokens: Weak<Sender<Infallible>>,
    all_gone: Receiver<Infallible>,
}

impl Census {
    pub(super) fn new() -> (Self, Token) {
        let (sender, all_gone) = mpsc::channel();
        let held = Arc::new(sender);
        let tokens = Arc::downgrade(&held);
        (Self { tokens, all_gone }, Token { _held: held })
    }

    pub(super) fn count(&self) -> usize {
        self.tokens.strong_count()
    }

    pub(super) fn wait_until_empty(&self) {
        let Err(RecvError) = self.all_gone.recv();
    }
}
