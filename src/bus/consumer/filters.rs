//! Which of its topic's events a consumer wants.

use crate::bus::event::Event;
use crate::bus::id::PublisherId;
use crate::bus::queue::call::CallContext;
use crate::bus::queue::outcome::Outcome;
use crate::unwind;

pub(super) type Filter<T> = Box<dyn Fn(&T) -> bool + Send + Sync>;

pub(super) struct Filters<T> {
    keep: Vec<Filter<T>>,
    ignored: Vec<PublisherId>,
}

impl<T: Event> Filters<T> {
    pub(super) fn new(keep: Vec<Filter<T>>, ignored: Vec<PublisherId>) -> Self {
        Self { keep, ignored }
    }

    pub(super) fn none() -> Self {
        Self::new(Vec::new(), Vec::new())
    }

    /// The outcome, if the event does not get past them.
    #[inline(always)]
    pub(super) fn apply(&self, call: &CallContext<T>) -> Option<Outcome> {
        let has_any = !self.keep.is_empty() || !self.ignored.is_empty();
        if has_any || call.is_withdrawn() { self.apply_each(call) } else { None }
    }

    #[inline(never)]
    fn apply_each(&self, call: &CallContext<T>) -> Option<Outcome> {
        if call.is_withdrawn() || self.ignored.iter().any(|&id| call.publisher() == Some(id)) {
            return Some(Outcome::FILTERED);
        }
        match unwind::catch(|| self.keep.iter().all(|keep| keep(call.event()))) {
            Ok(true) => None,
            Ok(false) => Some(Outcome::FILTERED),
            Err(panic) => Some(Outcome::panicked(panic)),
        }
    }
}
