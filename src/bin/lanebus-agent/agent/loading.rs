//! How much of the first input has taken effect.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) enum Loaded {
    #[default]
    Nothing,
    Namespaces,
    Everything,
}

#[derive(Clone, Default)]
pub(super) struct Loading(Arc<(Mutex<Loaded>, Condvar)>);

impl Loading {
    pub(super) fn advance(&self, to: Loaded) {
        let (loaded, advanced) = &*self.0;
        *loaded.lock() = to;
        advanced.notify_all();
    }

    /// Whether it gets that far within `limit`. It blocks.
    pub(super) fn reaches(&self, wanted: Loaded, limit: Duration) -> bool {
        let (loaded, advanced) = &*self.0;
        let mut loaded = loaded.lock();
        advanced.wait_while_for(&mut loaded, |loaded| *loaded < wanted, limit);
        *loaded >= wanted
    }
}
