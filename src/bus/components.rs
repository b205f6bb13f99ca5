//! A bus's components, and the order in which shutdown finishes them.

use std::collections::HashSet;
use std::sync::Arc;

use super::component_control::{ComponentControl, UnfinishedJobs};
use super::epoch::EpochGuard;
use super::flow::Flow;
use super::shutdown_report::ShutdownTally;
use super::snapshot::ComponentSnapshot;
use super::topic::active::ActiveTopic;
use crate::channel::Wakeups;
use crate::error::{Error, ErrorKind};
use crate::sync::Mutex;

/// Which components [finish early](Components::finish_early).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Early {
    /// Those that nothing which is busy, or has yet to finish, is known to feed.
    Unfed,
    All,
}

#[derive(Default)]
pub(crate) struct Components(Mutex<State>);

#[derive(Default)]
struct State {
    /// In the order in which they were started.
    all: Vec<Arc<ComponentControl>>,
    is_draining: bool,
}

impl Components {
    pub(crate) fn add(&self, component: &Arc<ComponentControl>) -> Result<(), Error> {
        let (mut state, name) = (self.0.lock(), component.info().name());
        if state.is_draining {
            let message = format!(
                "component {name:?} cannot start: the bus has been shut down; start components before shutdown"
            );
            return Err(Error::new(ErrorKind::Closed, message));
        }
        if state.all.iter().any(|it| it.info().name() == name && !it.orders().is_cancelled) {
            let message = format!(
                "the bus already has a component named {name:?}; choose another name, or cancel that one first"
            );
            return Err(Error::new(ErrorKind::DuplicateName, message));
        }
        state.all.push(Arc::clone(component));
        Ok(())
    }

    /// For one whose task has ended. Shutdown keeps those that it must report, and all for their series.
    pub(crate) fn remove(&self, component: &Arc<ComponentControl>) {
        let mut state = self.0.lock();
        if !state.is_draining || component.orders().is_cancelled && !component.is_unfinished() {
            state.all.retain(|other| !Arc::ptr_eq(other, component));
        }
    }

    pub(crate) fn any_awaits_turn(&self) -> bool {
        self.0.lock().all.iter().any(|it| it.awaits_turn())
    }

    /// If there are any, it gives the guard that it has made for their running jobs.
    pub(crate) fn begin_drain(&self, guard: impl FnOnce() -> EpochGuard) -> Option<EpochGuard> {
        let mut state = self.0.lock();
        state.is_draining = true;
        let all = state.all.clone();
        drop(state);
        let guard = (!all.is_empty()).then(guard)?;
        all.iter().for_each(|component| component.begin_drain(&guard, &mut Wakeups::default()));
        Some(guard)
    }

    /// Has a component finish that no other is known to feed, and is false if none is left to.
    pub(crate) fn finish_next(&self, topics: &[&Arc<ActiveTopic>], guard: &EpochGuard) -> bool {
        let all = self.0.lock().all.clone();
        upstream(topics, &all).first().inspect(|component| component.finish(guard)).is_some()
    }

    /// Has components finish as soon as they have no event, though the rest of the bus has not drained.
    pub(crate) fn finish_early(
        &self,
        which: Early,
        topics: &[&Arc<ActiveTopic>],
        guard: impl FnOnce() -> EpochGuard,
    ) {
        let state = self.0.lock();
        let all = if state.is_draining { state.all.clone() } else { Vec::new() };
        drop(state);
        let chosen = match which {
            Early::All => waiting(&all),
            Early::Unfed => {
                // In this order, one that is told to finish meanwhile is seen either as waiting or as busy.
                let upstream = upstream(topics, &all);
                let mut flow = Flow::new(topics, &all).with_dead_letters(topics);
                flow.reach_from_busy();
                flow.reach_in_turn(upstream)
            }
        };
        if !chosen.is_empty() {
            let guard = guard();
            chosen.iter().for_each(|component| component.finish(&guard));
        }
    }

    pub(crate) fn stop(
        &self,
        tally: &mut ShutdownTally,
        wakeups: &mut Wakeups,
    ) -> Vec<UnfinishedJobs> {
        self.0.lock().all.iter().map(|component| component.abandon(tally, wakeups)).collect()
    }

    /// A cancelled one is there only while it runs a job, and no other has taken its name.
    pub(crate) fn snapshot(&self) -> Vec<ComponentSnapshot> {
        let (state, mut names) = (self.0.lock(), HashSet::new());
        let shown =
            state.all.iter().rev().filter(|it| !it.orders().is_cancelled || it.is_running_job());
        let mut shown: Vec<_> =
            shown.filter(|it| names.insert(it.info().name())).map(|it| it.snapshot()).collect();
        shown.reverse();
        shown
    }
}

/// Of those that await their turn, the ones that no other is known to feed, with the best to finish next first.
/// Dead letters may never be sent, so they only set the order among these.
fn upstream<'a>(
    topics: &[&Arc<ActiveTopic>],
    all: &'a [Arc<ComponentControl>],
) -> Vec<&'a ComponentControl> {
    let flow = || Flow::new(topics, all);
    // A pass leaves out those that an earlier one leads to, so it takes a pass each way.
    let pass =
        |components, mut flow: Flow| flow.reach_in_turn(components).into_iter().rev().collect();
    [flow(), flow(), flow().with_dead_letters(topics)].into_iter().fold(waiting(all), pass)
}

/// Those that await their turn, with the best to finish next at the end. Among equals, as with drops, the last
/// to start is the first to end.
fn waiting(all: &[Arc<ComponentControl>]) -> Vec<&ComponentControl> {
    let mut waiting: Vec<_> = all.iter().map(Arc::as_ref).filter(|it| it.awaits_turn()).collect();
    waiting.sort_by_cached_key(|it| it.likelihood_of_being_done());
    waiting
}
