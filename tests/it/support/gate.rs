//! Keeps handlers stuck for as long as a test likes.

use std::sync::Arc;

use lanebus::HandlerError;
use parking_lot::{Condvar, Mutex};

use super::Seen;

/// Shut at first. Threads go through in the order in which they arrived.
#[derive(Clone, Default)]
pub(crate) struct Gate(Arc<(Mutex<Turns>, Condvar)>);

#[derive(Default)]
struct Turns {
    arrived: usize,
    allowed: usize,
}

impl Gate {
    pub(crate) fn pass(&self) {
        let (turns, changed) = &*self.0;
        let mut turns = turns.lock();
        turns.arrived += 1;
        changed.notify_all();
        let mine = turns.arrived;
        changed.wait_while(&mut turns, |turns| turns.allowed < mine);
    }

    /// Blocks until this many calls have reached the gate since it was made.
    pub(crate) fn wait_for(&self, arrivals: usize) {
        let (turns, changed) = &*self.0;
        changed.wait_while(&mut turns.lock(), |turns| turns.arrived < arrivals);
    }

    pub(crate) fn allow(&self, more: usize) {
        let (turns, changed) = &*self.0;
        let mut turns = turns.lock();
        turns.allowed = turns.allowed.saturating_add(more);
        changed.notify_all();
    }

    pub(crate) fn open(&self) {
        self.allow(usize::MAX);
    }

    /// A handler that waits here, then adds its event to `seen`.
    pub(crate) fn handler<T: Clone>(
        &self,
        seen: &Seen<T>,
    ) -> impl Fn(&T) -> Result<(), HandlerError> + use<T> {
        let (gate, seen) = (self.clone(), seen.clone());
        move |event| {
            gate.pass();
            seen.push(event.clone());
            Ok(())
        }
    }
}
