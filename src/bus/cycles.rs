//! Which queues' handlers are waiting for which others.
//!
//! A wait for room is never part of a cycle for long: its publisher goes over the capacity instead. A wait
//! for a receipt or a reply cannot give way, so if it closes a cycle, the publishers on that are woken.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::Waker;

use super::id::QueueId;
use crate::channel::Wakeups;
use crate::sync::Mutex;

#[derive(Default)]
pub(crate) struct WaitGraph(Mutex<State>);

#[derive(Default)]
struct State {
    edges: Edges,
    /// The waits for room whose publishers are asleep, by a number that each is given.
    sleepers: BTreeMap<u64, (QueueId, QueueId, Waker)>,
    numbered: u64,
}

/// For each queue, the queues that its handlers wait for, and how many handlers do.
#[derive(Default)]
struct Edges(BTreeMap<QueueId, BTreeMap<QueueId, usize>>);

/// A handler of `from` waits for `to`, until this is dropped.
pub(crate) struct Edge {
    graph: Arc<WaitGraph>,
    from: QueueId,
    to: QueueId,
    sleeper: Option<u64>,
}

impl WaitGraph {
    /// For a wait for room. `None` if it would close a cycle.
    pub(crate) fn try_wait(self: &Arc<Self>, from: QueueId, to: QueueId) -> Option<Edge> {
        let edges = &mut self.0.lock().edges;
        (!edges.lead(to, from)).then(|| self.insert(edges, from, to))
    }

    /// For a wait until an event has been dealt with in each of the queues `to`.
    pub(crate) fn wait(self: &Arc<Self>, from: QueueId, to: &[QueueId]) -> Vec<Edge> {
        let mut wakeups = Wakeups::default();
        let State { edges, sleepers, .. } = &mut *self.0.lock();
        let added = to.iter().map(|&to| self.insert(edges, from, to)).collect();
        if !sleepers.is_empty() && to.iter().any(|&to| edges.lead(to, from)) {
            let in_cycle = sleepers.values().filter(|(from, to, _)| edges.lead(*to, *from));
            in_cycle.for_each(|(.., waker)| wakeups.wake(waker.clone()));
        }
        added
    }

    fn insert(self: &Arc<Self>, edges: &mut Edges, from: QueueId, to: QueueId) -> Edge {
        edges.insert(from, to);
        Edge { graph: Arc::clone(self), from, to, sleeper: None }
    }
}

impl Edge {
    /// Has `waker` woken when a cycle closes through this edge, which may have happened already.
    pub(crate) fn wake_if_in_cycle(&mut self, waker: &Waker, wakeups: &mut Wakeups) {
        let state = &mut *self.graph.0.lock();
        self.sleeper.get_or_insert_with(|| {
            state.numbered += 1;
            state.sleepers.insert(state.numbered, (self.from, self.to, waker.clone()));
            state.numbered
        });
        if state.edges.lead(self.to, self.from) {
            wakeups.wake(waker.clone());
        }
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        let mut state = self.graph.0.lock();
        state.edges.remove(self.from, self.to);
        let _sleeper = self.sleeper.and_then(|number| state.sleepers.remove(&number));
        drop(state);
    }
}

impl Edges {
    fn insert(&mut self, from: QueueId, to: QueueId) {
        *self.0.entry(from).or_default().entry(to).or_default() += 1;
    }

    fn remove(&mut self, from: QueueId, to: QueueId) {
        let targets = self.0.get_mut(&from).expect("the edge was recorded");
        match targets.get_mut(&to) {
            Some(waiters) if *waiters > 1 => *waiters -= 1,
            _ => _ = targets.remove(&to),
        }
        if targets.is_empty() {
            self.0.remove(&from);
        }
    }

    fn lead(&self, start: QueueId, goal: QueueId) -> bool {
        let mut seen = BTreeSet::new();
        let mut unexplored = Vec::new();
        let mut next = Some(start);
        while let Some(queue) = next {
            // A handler that awaits a receipt may have thousands of targets, and each of them asks this.
            let targets = self.0.get(&queue);
            if queue == goal || targets.is_some_and(|it| it.contains_key(&goal)) {
                return true;
            }
            let targets = targets.into_iter().flat_map(BTreeMap::keys);
            unexplored.extend(targets.filter(|&&target| seen.insert(target)));
            next = unexplored.pop();
        }
        false
    }
}
