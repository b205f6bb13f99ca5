//! Which queues' handlers are waiting for room in which others. The graph never has a cycle.

use std::collections::{BTreeMap, BTreeSet};

use super::id::QueueId;
use crate::sync::Mutex;

/// A handler of `from` waits for room in `to`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Edge {
    pub(super) from: QueueId,
    pub(super) to: QueueId,
}

#[derive(Default)]
pub(super) struct WaitGraph(Mutex<Edges>);

/// For each queue, the queues that its handlers wait for, and how many handlers do.
#[derive(Default)]
struct Edges(BTreeMap<QueueId, BTreeMap<QueueId, usize>>);

impl WaitGraph {
    /// Replaces the waiter's edge with `wanted`, unless that would close a cycle.
    pub(super) fn try_wait(&self, recorded: &mut Option<Edge>, wanted: Edge) -> bool {
        if *recorded == Some(wanted) {
            return true;
        }
        let mut edges = self.0.lock();
        if let Some(stale) = recorded.take() {
            edges.remove(stale);
        }
        if edges.lead(wanted.to, wanted.from) {
            return false;
        }
        edges.insert(wanted);
        *recorded = Some(wanted);
        true
    }

    pub(super) fn stop_waiting(&self, recorded: &mut Option<Edge>) {
        if let Some(edge) = recorded.take() {
            self.0.lock().remove(edge);
        }
    }
}

impl Edges {
    fn insert(&mut self, Edge { from, to }: Edge) {
        *self.0.entry(from).or_default().entry(to).or_default() += 1;
    }

    fn remove(&mut self, Edge { from, to }: Edge) {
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
            if queue == goal {
                return true;
            }
            let targets = self.0.get(&queue).into_iter().flat_map(BTreeMap::keys);
            unexplored.extend(targets.filter(|&&target| seen.insert(target)));
            next = unexplored.pop();
        }
        false
    }
}
