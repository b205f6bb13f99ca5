//! The last scrape agrees with the ledger: exactly, wherever the ledger is itself exact.

use lanebus::prometheus::proto::{Metric, MetricFamily};
use lanebus::snapshot::Operation;

use super::Fault;
use super::deliveries::Account;
use super::history::History;
use super::outcomes::Bounds;
use crate::chaos::ledger::{Answer, NEVER};
use crate::chaos::topology::{ConsumerId, TopicId, consumer_name, lane_name, topic_name};

const PUBLISHES: &str = "pubsub_lane_publish_operations_total";
const DELIVERIES: &str = "pubsub_lane_consumer_operations_total";
const DURATIONS: &str = "pubsub_lane_event_processing_duration_seconds";
const RETRIES: &str = "pubsub_lane_consumer_retries_total";
const CONSUMERS: &str = "pubsub_consumers_current";
const LANE_DEPTH: &str = "pubsub_lane_queue_size_current";

pub(super) fn agree(history: &History<'_>, accounts: &[Account]) -> Result<(), Fault> {
    let topology = history.topology;
    let scrape = Scrape { families: &history.record.metrics, labels: Vec::new() };
    for lane in 0..topology.lanes.len() {
        scrape.with("lane_id", &lane_name(lane)).expect(LANE_DEPTH, Bounds::exactly(0))?;
    }
    for (topic, plan) in topology.topics.iter().enumerate() {
        let scrape =
            scrape.with("lane_id", &lane_name(plan.lane)).with("topic", &topic_name(topic));
        of_topic(history, accounts, topic, &scrape)?;
        for consumer in topology.consumers_of(topic) {
            let scrape = scrape.with("consumer_id", &consumer_name(topology.owner_of(consumer)));
            of_consumer(history, &accounts[consumer], consumer, &scrape)?;
        }
    }
    Ok(())
}

fn of_topic(
    history: &History<'_>,
    accounts: &[Account],
    topic: TopicId,
    scrape: &Scrape<'_>,
) -> Result<(), Fault> {
    let events = &history.by_topic[topic];
    let publishes = history.record.entries.publishes.iter();
    let refused = publishes
        .filter(|publish| publish.topic == topic && matches!(publish.answer, Answer::Refused(_)));
    scrape.operation("success").expect(PUBLISHES, Bounds::exactly(events.len()))?;
    scrape.operation("error").expect(PUBLISHES, Bounds::exactly(refused.count()))?;

    let consumers: Vec<_> = history.topology.consumers_of(topic).collect();
    let mut unconsumed = Bounds::default();
    for event in events {
        let mut deliveries = consumers.iter().map(|&id| &accounts[id].deliveries[event.position]);
        if event.unconsumed {
            unconsumed.add_one(true);
        } else if !history.is_reportable(event)
            && !history.topology.topics[topic].retains
            && !deliveries.any(|delivery| delivery.is_owed)
        {
            unconsumed.add_one(consumers.is_empty());
        }
    }
    scrape
        .with("consumer_id", "NoConsumers")
        .operation("no_consumers")
        .expect(DELIVERIES, unconsumed)?;

    // Summed over the topic, since a cancelled consumer's are counted under "Cancelled".
    let abandoned = consumers.iter().map(|&id| {
        let mut count = accounts[id].count(Operation::Abandoned);
        if standing(history, id) == Standing::Unknown {
            // These were counted in its own series, which may have gone since.
            count.least = count.least.saturating_sub(accounts[id].given_up);
        }
        count
    });
    scrape
        .operation("abandoned")
        .expect(DELIVERIES, abandoned.fold(Bounds::default(), Bounds::plus))?;

    let mut registered = Bounds::default();
    for &consumer in &consumers {
        match standing(history, consumer) {
            Standing::Gone => {}
            standing => registered.add_one(standing == Standing::Registered),
        }
    }
    scrape.expect(CONSUMERS, registered)
}

fn of_consumer(
    history: &History<'_>,
    account: &Account,
    consumer: ConsumerId,
    scrape: &Scrape<'_>,
) -> Result<(), Fault> {
    match standing(history, consumer) {
        Standing::Registered => {}
        Standing::Unknown => return Ok(()),
        Standing::Gone => {
            ensure!(
                scrape.series(DELIVERIES).next().is_none(),
                "c{consumer} is gone, but its series are not"
            );
            return Ok(());
        }
    }
    scrape.expect(DELIVERIES, account.total)?;
    for &operation in Operation::ALL {
        let scrape = scrape.operation(operation.as_str());
        scrape.expect(DELIVERIES, account.count(operation))?;
        if matches!(
            operation,
            Operation::Success | Operation::Error | Operation::Panic | Operation::Timeout
        ) {
            let timed =
                scrape.series(DURATIONS).map(|series| series.get_histogram().get_sample_count());
            let timed = timed.sum::<u64>() as usize;
            scrape
                .expect(DELIVERIES, Bounds::exactly(timed))
                .map_err(|fault| format!("going by the histogram, {fault}"))?;
        }
    }

    let mut retries = Bounds::exactly(account.retries());
    if history.topology.is_cut() {
        // The deadline may fall between counting a retry and making it.
        retries.most += history.topology.consumers[consumer].concurrency;
    }
    scrape.expect(RETRIES, retries)
}

/// Where a consumer stood when the bus stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Registered,
    Gone,
    Unknown,
}

fn standing(history: &History<'_>, consumer: ConsumerId) -> Standing {
    let tenure = history.notes.tenures[consumer];
    let never_joined = tenure.was_refused || tenure.joining.began == NEVER;
    if never_joined || tenure.leaving.ended < history.notes.closing.began {
        Standing::Gone
    } else if tenure.leaving.began == NEVER {
        Standing::Registered
    } else {
        Standing::Unknown
    }
}

/// The series of a scrape that have certain labels.
struct Scrape<'a> {
    families: &'a [MetricFamily],
    labels: Vec<(&'static str, String)>,
}

impl Scrape<'_> {
    fn with(&self, label: &'static str, value: &str) -> Self {
        let mut labels = self.labels.clone();
        labels.push((label, value.to_owned()));
        Self { families: self.families, labels }
    }

    fn operation(&self, operation: &str) -> Self {
        self.with("operation", operation)
    }

    fn series(&self, name: &str) -> impl Iterator<Item = &Metric> {
        let family = self.families.iter().find(|family| family.name() == name);
        family.into_iter().flat_map(MetricFamily::get_metric).filter(|series| {
            let has = |(name, value): &(&str, String)| {
                series
                    .get_label()
                    .iter()
                    .any(|label| label.name() == *name && label.value() == value)
            };
            self.labels.iter().all(has)
        })
    }

    /// There is such a counter or gauge, and the sum of those that match is within `bounds`.
    fn expect(&self, name: &str, bounds: Bounds) -> Result<(), Fault> {
        let value =
            |series: &Metric| series.get_counter().get_value() + series.get_gauge().get_value();
        let sum = self.series(name).map(value).reduce(|a, b| a + b);
        ensure!(
            sum.is_some_and(|sum| bounds.allow(sum as usize)),
            "{name}{:?} is {sum:?}, but should be within {bounds:?}",
            self.labels
        );
        Ok(())
    }
}
