//! A lane of a bus that has been built.

use std::collections::HashMap;
use std::sync::Arc;

use super::config::LaneSettings;
use crate::bus::context::BusContext;
use crate::bus::id::ConsumerId;
use crate::bus::lifecycle::Lifecycle;
use crate::bus::queue::column::Column;
use crate::bus::queue::destination::Destination;
use crate::bus::queue::event_queue::{EventQueue, Serves};
use crate::bus::queue::header::Address;
use crate::bus::snapshot::{LaneKind, LaneSnapshot};
use crate::bus::topic::active::ActiveTopic;
use crate::bus::topic::config::DeclaredTopic;
use crate::bus::worker::{DeliverColumn, Worker};
use crate::error::Error;

pub(crate) struct ActiveLane {
    settings: LaneSettings,
    topics: Vec<Arc<ActiveTopic>>,
    /// The one queue of a blocking lane. On a concurrent lane, each consumer brings its own.
    queue: Option<Arc<EventQueue>>,
    /// For each of that queue's columns.
    deliver_columns: Vec<DeliverColumn>,
}

impl ActiveLane {
    pub(crate) fn new(
        bus: &Arc<BusContext>,
        settings: LaneSettings,
        topics: Vec<DeclaredTopic>,
    ) -> Self {
        let mut addresses = vec![Address::default(); topics.len()];
        let mut deliver_columns = Vec::new();
        let queue = (settings.kind() == LaneKind::Blocking).then(|| {
            let (columns, deliver) = lay_out(&topics, &mut addresses);
            deliver_columns = deliver;
            let serves = Serves::Lane { topics: topics.len() };
            EventQueue::new(Arc::clone(bus), serves, columns, settings.limits())
        });
        let activate = |(topic, address)| {
            let on_lane = queue.clone().map(|queue| Destination::new(queue, address));
            Arc::new(ActiveTopic::new(topic, settings.clone(), on_lane, Arc::clone(bus)))
        };
        let topics = topics.into_iter().zip(addresses).map(activate).collect();
        Self { settings, topics, queue, deliver_columns }
    }

    /// Starts a blocking lane's thread.
    pub(crate) fn start(&self, lifecycle: &Arc<Lifecycle>) -> Result<(), Error> {
        let Some(queue) = &self.queue else { return Ok(()) };
        let (worker, columns) = (Worker::new(Arc::clone(queue), 0), self.deliver_columns.clone());
        lifecycle.spawn_worker_thread(self.name(), move || worker.serve_lane(&columns))
    }

    pub(crate) fn name(&self) -> &str {
        self.settings.name()
    }

    pub(crate) fn topics(&self) -> &[Arc<ActiveTopic>] {
        &self.topics
    }

    /// Each queue that may have a worker. A component's comes once for each of its topics.
    pub(crate) fn queues(&self) -> Vec<Arc<EventQueue>> {
        match &self.queue {
            Some(queue) => vec![Arc::clone(queue)],
            None => self.topics.iter().flat_map(|topic| topic.queues()).collect(),
        }
    }

    pub(crate) fn snapshot(
        &self,
        publishes_to: impl Fn(ConsumerId) -> Vec<String>,
    ) -> LaneSnapshot {
        LaneSnapshot {
            name: self.name().to_owned(),
            kind: self.settings.kind(),
            topics: self.topics.iter().map(|topic| topic.snapshot(&publishes_to)).collect(),
            queue: self.queue.as_deref().map(EventQueue::snapshot),
        }
    }
}

/// Makes a blocking lane's columns, and gives each topic its address.
///
/// Topics of one type share a column, so that many of them cost no more than a few. One that coalesces
/// has its own, so that its events keep their positions when another topic's are removed.
fn lay_out(
    topics: &[DeclaredTopic],
    addresses: &mut [Address],
) -> (Vec<Column>, Vec<DeliverColumn>) {
    let (mut columns, mut numbers) = (Vec::new(), HashMap::new());
    for (index, (topic, address)) in topics.iter().zip(addresses).enumerate() {
        let sharers = (topic.event_type(), topic.coalesces().then_some(index));
        let column = numbers.entry(sharers).or_insert_with(|| {
            columns.push((topic.new_column(), topic.deliver_column()));
            columns.len() - 1
        });
        *address = Address::new(index, *column);
    }
    columns.into_iter().unzip()
}
