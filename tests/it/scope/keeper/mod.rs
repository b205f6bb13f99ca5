//! Named scopes on a bus.

mod events;
mod setup;
mod source;

use std::time::Duration;

use lanebus::prometheus::{Registry, TextEncoder};
use lanebus::scope::{self, InventoryEvent, ScopeKeeper, ScopeKeeperBuilder, ScopeUpdate};
use lanebus::{Bus, EventStream, Publisher};
use tokio::time::timeout;

use super::{ids, stage_rules, staged};

const SECOND: Duration = Duration::from_secs(1);

/// A keeper of the scope `live`, with everything around it.
struct Rig {
    bus: Bus,
    keeper: ScopeKeeper,
    events: Publisher<InventoryEvent>,
    updates: EventStream<ScopeUpdate>,
    registry: Registry,
}

impl Rig {
    fn start(builder: ScopeKeeperBuilder) -> Self {
        let bus = Bus::builder().lane(scope::lane()).build().unwrap();
        let updates = bus.consumer(&scope::UPDATES, "test").stream().unwrap();
        let keeper = builder.scope("live", stage_rules("live")).start(&bus).unwrap();
        let registry = Registry::new();
        keeper.register_metrics(&registry).unwrap();
        bus.register_metrics(&registry).unwrap();
        Self { events: bus.publisher(&scope::INVENTORY).unwrap(), bus, keeper, updates, registry }
    }

    async fn publish(&self, event: InventoryEvent) {
        promptly(self.events.publish(event)).await.unwrap();
    }

    async fn stage(&self, id: &str, stage: &str) {
        self.publish(InventoryEvent::UpsertNamespace(staged(id, stage))).await;
    }

    async fn flush(&self) {
        promptly(self.bus.flush()).await.unwrap();
    }

    async fn next_update(&mut self) -> String {
        describe(&promptly(self.updates.recv()).await.unwrap())
    }

    fn allows(&self, id: &str) -> bool {
        self.keeper.scopes().allows("live", "c1", id)
    }

    fn metric(&self, series: &str) -> Option<f64> {
        let text = TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap();
        text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    fn recomputations(&self) -> f64 {
        self.metric("scope_recomputation_duration_seconds_count").unwrap()
    }
}

/// Well within the default interval, so that a periodic tick cannot be what ended the wait.
async fn promptly<T>(work: impl Future<Output = T>) -> T {
    timeout(20 * SECOND, work).await.expect("it hangs")
}

/// Such as `live +c1/a -c1/b`.
fn describe(update: &ScopeUpdate) -> String {
    let mut words = Vec::new();
    for (name, diff) in update.changes() {
        words.push(name.to_owned());
        words.extend(ids(diff.gained()).iter().map(|id| format!("+{id}")));
        words.extend(ids(diff.lost()).iter().map(|id| format!("-{id}")));
    }
    words.join(" ")
}
