//! Which consumers are known to publish to which, directly or through others.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::Arc;

use super::component_control::ComponentControl;
use super::id::ConsumerId;
use super::topic::active::ActiveTopic;

/// A graph, in which what has been reached stays marked.
#[derive(Default)]
pub(crate) struct Flow {
    edges: HashMap<Node, Vec<Node>>,
    /// The consumers that have events or are running a call.
    busy: Vec<ConsumerId>,
    reached: HashSet<Node>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Node {
    Consumer(ConsumerId),
    Topic(usize),
}

impl Flow {
    pub(crate) fn new(topics: &[&Arc<ActiveTopic>], components: &[Arc<ComponentControl>]) -> Self {
        let mut flow = Self::default();
        // Before the topics, so that what a job has published by its end is seen there.
        for component in components {
            let whole = component.info().id();
            flow.busy.extend(component.is_busy().then_some(whole));
            for part in component.consumers().map(Node::Consumer) {
                flow.link(Node::Consumer(whole), part);
                flow.link(part, Node::Consumer(whole));
            }
        }
        for (index, topic) in topics.iter().enumerate() {
            for publisher in topic.seen_or_declared_publishers() {
                flow.link(Node::Consumer(publisher), Node::Topic(index));
            }
            for (consumer, is_busy) in topic.consumers() {
                flow.link(Node::Topic(index), Node::Consumer(consumer));
                flow.busy.extend(is_busy.then_some(consumer));
            }
        }
        flow
    }

    /// Adds the ways that dead letters would take. `topics` are those that it was made from.
    pub(crate) fn with_dead_letters(mut self, topics: &[&Arc<ActiveTopic>]) -> Self {
        for (index, topic) in topics.iter().enumerate() {
            for sender in topic.dead_letter_senders() {
                self.link(Node::Consumer(sender), Node::Topic(index));
            }
        }
        self
    }

    pub(crate) fn reach_from_busy(&mut self) {
        mem::take(&mut self.busy).into_iter().for_each(|consumer| _ = self.reach_from(consumer));
    }

    /// Marks what each leads to, and gives those that had not been reached when their turn came.
    pub(crate) fn reach_in_turn<'a>(
        &mut self,
        mut components: Vec<&'a ComponentControl>,
    ) -> Vec<&'a ComponentControl> {
        components.retain(|component| self.reach_from(component.info().id()));
        components
    }

    fn link(&mut self, from: Node, to: Node) {
        self.edges.entry(from).or_default().push(to);
    }

    /// It is false if the consumer had been reached already.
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
