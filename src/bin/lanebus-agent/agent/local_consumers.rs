//! A flush that leaves NATS out. An export holds up the bus's own for as long as its server is down.

use std::time::Duration;

use lanebus::Bus;
use lanebus::snapshot::Operation;

const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Some consumers by topic and name, in the order that the topics were declared and that events take.
pub(super) struct LocalConsumers(Vec<(String, String)>);

#[derive(Default)]
struct Books {
    published: u64,
    finished: u64,
    coalesced: u64,
}

impl LocalConsumers {
    /// Those that `bus` has now. Their topics must have had no event before them.
    pub(super) fn of(bus: &Bus) -> Self {
        let mut all = Vec::new();
        for topic in bus.snapshot().topics() {
            all.extend(topic.consumers.iter().map(|it| (topic.name.clone(), it.name.clone())));
        }
        Self(all)
    }

    /// Waits for each in turn to deal with what those before it have published.
    pub(super) async fn flush(&self, bus: &Bus) {
        for (topic, consumer) in &self.0 {
            let read = || books(bus, topic, consumer).unwrap_or_default();
            // An event that is coalesced is finished, but the one in its place is yet to be handled.
            let coalesced = read().coalesced;
            let calls_due = read().published.saturating_sub(coalesced);
            while let now = read()
                && now.finished < now.published
                && now.finished - now.coalesced < calls_due
            {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        }
    }
}

fn books(bus: &Bus, topic: &str, consumer: &str) -> Option<Books> {
    let snapshot = bus.snapshot();
    let topic = snapshot.topic(topic)?;
    let counts = &topic.consumers.iter().find(|it| it.name == consumer)?.counts;
    let coalesced = counts.get(Operation::Coalesced);
    Some(Books { published: topic.published, finished: counts.total(), coalesced })
}
