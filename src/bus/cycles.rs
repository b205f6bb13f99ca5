//! Which queues' handlers are waiting for room in which others. The graph never has a cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::id::QueueId;
use crate::sync::Mutex;

#[derive(Default)]
pub(crate) struct WaitGraph(Mutex<Edges>);

/// For each queue, the queues that its handlers wait for, and how many handlers do.
#[derive(Default)]
struct Edges(BTreeMap<QueueId, BTreeMap<QueueId, usize>>);

/// A handler of `from` waits for room in `to`, until this is dropped.
pub(crate) struct Edge {
    graph: Arc<WaitGraph>,
    from: QueueId,
    to: QueueId,
}

impl WaitGraph {
    /// `None` if the wait would close a cycle.
    pub(crate) fn try_wait(self: &Arc<Self>, from: QueueId, to: QueueId) -> Option<Edge> {
        let mut edges = self.0.lock();
        (!edges.lead(to, from)).then(|| {
            edges.insert(from, to);
            Edge { graph: Arc::clone(self), from, to }
        })
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        self.graph.0.lock().remove(self.from, self.to);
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
