//! The bus's metrics, and how a snapshot becomes them.

use prometheus::core::Desc;
use prometheus::proto::{MetricFamily, MetricType};

use super::snapshot::{
    ComponentSnapshot, ConsumerSnapshot, QueueSnapshot, Snapshot, TopicSnapshot,
};
use crate::error::Error;
use crate::metrics::{Family, Metric, Operation, ticker_families};

const CANCELLED: &str = "Cancelled";
const NO_CONSUMERS: &str = "NoConsumers";

/// Values of `consumer_id` that no consumer may take.
pub(super) const RESERVED_CONSUMER_NAMES: [&str; 2] = [CANCELLED, NO_CONSUMERS];

/// Defines each metric once: its definition, its description and its family in a scrape.
macro_rules! bus_metrics {
    ($($field:ident: $kind:ident $name:literal $labels:tt $help:literal;)+) => {
        struct Families {
            $($field: Family<{ $labels.len() }>,)+
        }

        impl Families {
            fn new(prefix: &str) -> Self {
                Self { $($field: Metric::family(&const {
                    Metric { kind: MetricType::$kind, name: $name, help: $help, labels: $labels }
                }, prefix),)+ }
            }

            fn finish(self) -> Vec<MetricFamily> {
                vec![$(self.$field.finish(),)+]
            }
        }

        pub(super) fn descs(prefix: &str) -> Result<Vec<Desc>, Error> {
            let families = Families::new(prefix);
            Ok(vec![$(families.$field.metric().desc(prefix, &[])?,)+])
        }
    };
}

bus_metrics! {
    publishes: COUNTER "pubsub_lane_publish_operations_total" ["lane_id", "topic", "operation"]
        "Publishes, by whether the event was accepted.";
    deliveries: COUNTER "pubsub_lane_consumer_operations_total"
        ["lane_id", "topic", "consumer_id", "operation"]
        "Deliveries, by what became of them.";
    lane_depth: GAUGE "pubsub_lane_queue_size_current" ["lane_id"]
        "Events waiting in the lane's deepest queue.";
    durations: HISTOGRAM "pubsub_lane_event_processing_duration_seconds"
        ["lane_id", "topic", "consumer_id", "operation"]
        "Time that a consumer took over an event, retries included.";
    consumers: GAUGE "pubsub_consumers_current" ["lane_id", "topic"]
        "Registered consumers.";
    queue_depth: GAUGE "pubsub_queue_size_current" ["lane_id", "topic", "consumer_id"]
        "Events waiting in a queue. A blocking lane's has no topic or consumer.";
    queue_capacity: GAUGE "pubsub_queue_capacity" ["lane_id", "topic", "consumer_id"]
        "Events that may wait in a queue; infinite if it is unbounded.";
    queue_weight: GAUGE "pubsub_queue_weight_current" ["lane_id", "topic", "consumer_id"]
        "What the events waiting in a queue weigh together. Only queues of weighed events have it.";
    queue_max_weight: GAUGE "pubsub_queue_max_weight" ["lane_id", "topic", "consumer_id"]
        "What the events in a queue may weigh together; infinite if there is no bound.";
    paused: GAUGE "pubsub_lane_consumer_paused" ["lane_id", "topic", "consumer_id"]
        "1 if the consumer is paused, and 0 if not.";
    retries: COUNTER "pubsub_lane_consumer_retries_total" ["lane_id", "topic", "consumer_id"]
        "Attempts after the first.";
    call_age: GAUGE "pubsub_lane_consumer_call_age_seconds" ["lane_id", "topic", "consumer_id"]
        "Age of the consumer's oldest running call; 0 if none is running.";
    publish_wait: COUNTER "pubsub_lane_publish_wait_seconds_total" ["lane_id", "topic"]
        "Time that publishers have spent waiting for room.";
    jobs: COUNTER "pubsub_component_job_operations_total" ["component", "operation"]
        "A component's periodic and final calls, by what became of them.";
    job_age: GAUGE "pubsub_component_job_age_seconds" ["component"]
        "Age of the component's running periodic or final call; 0 if none is running.";
}

pub(super) fn families(prefix: &str, snapshot: &Snapshot) -> Vec<MetricFamily> {
    let mut families = Families::new(prefix);
    for lane in &snapshot.lanes {
        families.lane_depth.add([&lane.name], lane.depth() as f64);
        let is_weighed = lane.topics.iter().any(|topic| topic.is_weighed);
        families.add_queue([&lane.name, "", ""], lane.queue, is_weighed);
        for topic in &lane.topics {
            families.add_topic(&lane.name, topic);
        }
    }
    snapshot.components.iter().for_each(|component| families.add_component(component));
    let mut families = families.finish();
    families.extend(ticker_families(prefix, &snapshot.tickers));
    families
}

impl Families {
    fn add_topic(&mut self, lane: &str, topic: &TopicSnapshot) {
        let name = topic.name.as_str();
        self.publishes.add([lane, name, "success"], topic.published as f64);
        self.publishes.add([lane, name, "error"], topic.refused as f64);
        self.publish_wait.add([lane, name], topic.publisher_wait.as_secs_f64());
        self.consumers.add([lane, name], topic.consumers.len() as f64);
        self.deliveries.add([lane, name, NO_CONSUMERS, "no_consumers"], topic.no_consumers as f64);
        for (operation, count) in topic.cancelled.iter() {
            if count > 0 || operation == Operation::Abandoned {
                self.deliveries.add([lane, name, CANCELLED, operation.as_str()], count as f64);
            }
        }
        if let Some(age) = topic.cancelled_running_for {
            self.call_age.add([lane, name, CANCELLED], age.as_secs_f64());
        }
        // A name that was given up and taken again during the snapshot must not appear twice.
        let mut seen = std::collections::HashSet::new();
        for consumer in topic.consumers.iter().filter(|consumer| seen.insert(&consumer.name)) {
            self.add_consumer(lane, name, consumer);
            self.add_queue([lane, name, &consumer.name], consumer.queue, topic.is_weighed);
        }
    }

    fn add_consumer(&mut self, lane: &str, topic: &str, consumer: &ConsumerSnapshot) {
        let name = consumer.name.as_str();
        for (operation, count) in consumer.counts.iter() {
            self.deliveries.add([lane, topic, name, operation.as_str()], count as f64);
        }
        for (operation, calls) in Operation::TIMED.into_iter().zip(consumer.durations()) {
            // A histogram is fourteen series, so those of failures wait for the first one.
            if calls.count() > 0 || operation == Operation::Success {
                self.durations.add_histogram([lane, topic, name, operation.as_str()], calls);
            }
        }
        let labels = [lane, topic, name];
        self.retries.add(labels, consumer.retries as f64);
        self.call_age.add(labels, consumer.running_for.unwrap_or_default().as_secs_f64());
        self.paused.add(labels, u8::from(consumer.is_paused).into());
    }

    fn add_queue(&mut self, labels: [&str; 3], queue: Option<QueueSnapshot>, is_weighed: bool) {
        let Some(QueueSnapshot { depth, capacity, weight, max_weight, .. }) = queue else { return };
        let bound = |bound| if bound == usize::MAX { f64::INFINITY } else { bound as f64 };
        self.queue_depth.add(labels, depth as f64);
        self.queue_capacity.add(labels, bound(capacity));
        if is_weighed {
            self.queue_weight.add(labels, weight as f64);
            self.queue_max_weight.add(labels, bound(max_weight));
        }
    }

    fn add_component(&mut self, component: &ComponentSnapshot) {
        let name = component.name.as_str();
        for operation in Operation::TIMED.into_iter().chain([Operation::Abandoned]) {
            self.jobs.add([name, operation.as_str()], component.jobs.get(operation) as f64);
        }
        self.job_age.add([name], component.job_running_for.unwrap_or_default().as_secs_f64());
    }
}
