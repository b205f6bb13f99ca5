//! A bus's components, and the order in which shutdown finishes them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::component_control::{ComponentControl, UnfinishedJobs};
use super::epoch::EpochGuard;
use super::id::ConsumerId;
use super::shutdown_report::ShutdownTally;
use super::snapshot::ComponentSnapshot;
use super::topic::active::ActiveTopic;
use crate::channel::Wakeups;
use crate::error::{Error, ErrorKind};
use crate::sync::Mutex;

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

    pub(crate) fn any(&self) -> bool {
        !self.0.lock().all.is_empty()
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

    /// Has one component finish, and is false if none is left to.
    ///
    /// It is one that no other is known to feed. Among those, one that has had no event may yet get some from
    /// another's `on_finish`, so it goes late; and as with drops, the last to start is the first to end.
    pub(crate) fn finish_next<'a>(
        &self,
        topics: impl Iterator<Item = &'a Arc<ActiveTopic>>,
        guard: &EpochGuard,
    ) -> bool {
        let all = self.0.lock().all.clone();
        let mut waiting: Vec<_> = all.iter().filter(|it| it.awaits_turn()).collect();
        waiting.sort_by_cached_key(|it| it.has_had_events());
        let mut flow = Flow::new(topics, &all);
        // Nothing leads to the last that had not been reached, unless it leads back.
        let upstream = waiting.into_iter().filter(|it| flow.reach_from(it.info().id())).last();
        upstream.inspect(|component| component.finish(guard)).is_some()
    }

    /// Has each component finish as soon as it has no event.
    pub(crate) fn finish_all(&self, guard: impl FnOnce() -> EpochGuard) {
        let state = self.0.lock();
        let waiting = state.all.iter().filter(|it| state.is_draining && it.awaits_turn());
        let waiting: Vec<_> = waiting.cloned().collect();
        drop(state);
        if !waiting.is_empty() {
            let guard = guard();
            waiting.iter().for_each(|component| component.finish(&guard));
        }
    }

    pub(crate) fn stop(
        &self,
        tally: &mut ShutdownTally,
        wakeups: &mut Wakeups,
    ) -> Vec<UnfinishedJobs> {
        self.0.lock().all.iter().map(|component| component.abandon(tally, wakeups)).collect()
    }

    pub(crate) fn snapshot(&self) -> Vec<ComponentSnapshot> {
        let state = self.0.lock();
        state.all.iter().filter(|it| !it.orders().is_cancelled).map(|it| it.snapshot()).collect()
    }
}

/// Which consumers have been seen to publish to which.
struct Flow {
    edges: HashMap<Node, Vec<Node>>,
    reached: HashSet<Node>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Node {
    Consumer(ConsumerId),
    Topic(usize),
}

impl Flow {
    fn new<'a>(
        topics: impl Iterator<Item = &'a Arc<ActiveTopic>>,
        components: &[Arc<ComponentControl>],
    ) -> Self {
        let mut edges = HashMap::<_, Vec<_>>::new();
        let mut link = |from, to| edges.entry(from).or_default().push(to);
        for (index, topic) in topics.enumerate() {
            let node = Node::Topic(index);
            topic.publishing_consumers().into_iter().for_each(|it| link(Node::Consumer(it), node));
            topic.consumers().into_iter().for_each(|it| link(node, Node::Consumer(it)));
        }
        for component in components {
            let whole = Node::Consumer(component.info().id());
            for part in component.consumers().map(Node::Consumer) {
                link(whole, part);
                link(part, whole);
            }
        }
        Self { edges, reached: HashSet::new() }
    }

    /// Marks all that it leads to, and is false if it had been marked already.
    fn reach_from(&mut self, consumer: ConsumerId) -> bool {
        let is_new = !self.reached.contains(&Node::Consumer(consumer));
        let mut unexplored = vec![Node::Consumer(consumer)];
        while let Some(node) = unexplored.pop() {
            if self.reached.insert(node) {
                unexplored.extend(self.edges.get(&node).into_iter().flatten());
            }
        }
        is_new
    }
}
