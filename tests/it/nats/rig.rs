//! One process's worth of bus and bridge, and ways to wait for them.

use std::collections::HashSet;
use std::hash::Hash;
use std::time::{Duration, Instant};

use lanebus::nats::async_nats::{self, Client, jetstream};
use lanebus::nats::{Bridge, BridgeBuilder};
use lanebus::prometheus::Registry;
use lanebus::snapshot::Operation;
use lanebus::{Bus, Event, EventStream, Lane, Request, Topic};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::server::STREAM;

pub(super) const NUMBERS: Topic<u32> = Topic::new("numbers");
pub(super) const TEXTS: Topic<String> = Topic::new("texts");
pub(super) const SERIAL: Topic<u32> = Topic::new("serial");
pub(super) const LENGTHS: Topic<Request<String, usize>> = Topic::new("lengths");
pub(super) const SUBJECT: &str = "events.numbers";
/// Long enough to mean a hang.
pub(super) const LIMIT: Duration = Duration::from_secs(60);

pub(super) fn new_bus() -> Bus {
    Bus::builder()
        .lane(Lane::concurrent("concurrent").topic(&NUMBERS).topic(&TEXTS).topic(&LENGTHS))
        .lane(Lane::blocking("blocking").topic(&SERIAL))
        .build()
        .unwrap()
}

pub(super) struct Node {
    pub(super) bus: Bus,
    pub(super) bridge: Bridge,
    registry: Registry,
}

impl Node {
    pub(super) async fn start(
        bus: Bus,
        client: Client,
        routes: impl FnOnce(BridgeBuilder) -> BridgeBuilder,
    ) -> Self {
        let bridge = soon(routes(Bridge::builder(&bus, client)).start()).await.unwrap();
        let registry = Registry::new();
        bridge.register_metrics(&registry).unwrap();
        Self { bus, bridge, registry }
    }

    pub(super) async fn publish<T: Event>(
        &self,
        topic: &Topic<T>,
        events: impl IntoIterator<Item = T>,
    ) {
        let (publisher, mut events) = (self.bus.publisher(topic).unwrap(), Vec::from_iter(events));
        soon(publisher.publish_batch(&mut events)).await.unwrap();
    }

    pub(super) async fn flush(&self) {
        soon(self.bus.flush()).await.unwrap();
    }

    pub(super) async fn stop_cleanly(&self) {
        let report = self.bridge.shutdown(LIMIT).await;
        assert!(report.is_clean(), "{report}");
    }

    /// The sum of the series of `nats_<name>`; `name:outcome` picks one outcome.
    pub(super) fn metric(&self, name: &str) -> u64 {
        let (name, outcome) =
            name.split_once(':').map_or((name, None), |(name, outcome)| (name, Some(outcome)));
        let families = self.registry.gather();
        let family =
            families.iter().find(|family| family.name() == format!("nats_{name}")).expect(name);
        let values = family.get_metric().iter().filter_map(|series| {
            let has = |outcome| series.get_label().iter().any(|label| label.value() == outcome);
            let value = series.get_counter().get_value() + series.get_gauge().get_value();
            outcome.is_none_or(has).then_some(value as u64)
        });
        values.reduce(|sum, value| sum + value).expect("no such series")
    }

    pub(super) fn imported(&self, outcome: &str) -> u64 {
        self.metric(&format!("import_messages_total:{outcome}"))
    }

    /// What the bus has counted for the export of [`NUMBERS`].
    pub(super) fn export_count(&self, operation: Operation) -> u64 {
        let snapshot = self.bus.snapshot();
        let export = snapshot.topic("numbers").unwrap().consumer("nats:events.numbers");
        export.unwrap().counts.get(operation)
    }
}

pub(super) fn listen<T: Event>(bus: &Bus, topic: &Topic<T>) -> EventStream<T> {
    bus.consumer(topic, "listener").capacity(usize::MAX).stream().unwrap()
}

pub(super) async fn take<T: Event>(events: &mut EventStream<T>, count: usize) -> Vec<T> {
    let mut taken = Vec::new();
    while taken.len() < count {
        taken.push(soon(events.recv()).await.unwrap());
    }
    taken
}

#[track_caller]
pub(super) fn soon<F: IntoFuture>(work: F) -> impl Future<Output = F::Output> {
    let place = std::panic::Location::caller();
    async move { tokio::time::timeout(LIMIT, work).await.unwrap_or_else(|_| panic!("hung at {place}")) }
}

/// For states that announce themselves in no other way, such as a metric's value.
#[track_caller]
pub(super) fn until(mut holds: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    soon(async move {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
}

/// Stores each payload in the stream, as any other program might.
pub(super) async fn store(client: &Client, payloads: impl IntoIterator<Item = impl ToString>) {
    let context = jetstream::new(client.clone());
    for payload in payloads {
        context.publish(SUBJECT, payload.to_string().into()).await.unwrap().await.unwrap();
    }
}

pub(super) async fn stream_length(client: &Client) -> u64 {
    length_of(client, STREAM).await
}

/// It asks until it is answered, as a cluster may be choosing a leader.
pub(super) async fn length_of(client: &Client, stream: &str) -> u64 {
    let info = call(client, &format!("STREAM.INFO.{stream}"), json!({})).await;
    info["state"]["messages"].as_u64().unwrap()
}

/// Calls JetStream's API until it succeeds. The client's types lack the newer servers' settings.
pub(super) async fn call(client: &Client, operation: &str, body: Value) -> Value {
    let began = Instant::now();
    loop {
        let request = async_nats::Request::new().payload(body.to_string().into());
        let request = request.timeout(Some(Duration::from_secs(2)));
        let reply = client.send_request(format!("$JS.API.{operation}"), request).await;
        match reply.map(|reply| serde_json::from_slice::<Value>(&reply.payload).unwrap()) {
            Ok(answer) if answer["error"].is_null() => return answer,
            failure => assert!(began.elapsed() < LIMIT, "{operation}: {failure:?}"),
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

pub(super) async fn create_stream(client: &Client, config: Value) {
    let operation = format!("STREAM.CREATE.{}", config["name"].as_str().unwrap());
    call(client, &operation, config).await;
}

/// Every payload in the stream, read without the bridge.
pub(super) async fn stored<T: DeserializeOwned>(client: &Client) -> Vec<T> {
    stored_in(client, STREAM).await
}

pub(super) async fn stored_in<T: DeserializeOwned>(client: &Client, stream: &str) -> Vec<T> {
    use futures_util::StreamExt;

    let length = length_of(client, stream).await as usize;
    let config = jetstream::consumer::pull::Config {
        ack_policy: jetstream::consumer::AckPolicy::None,
        ..Default::default()
    };
    let reader =
        jetstream::new(client.clone()).create_consumer_on_stream(config, stream).await.unwrap();
    let messages = reader.stream().max_messages_per_batch(5000).messages().await.unwrap();
    soon(
        messages
            .take(length)
            .map(|message| serde_json::from_slice(&message.unwrap().payload).unwrap())
            .collect(),
    )
    .await
}

/// The order that decides where a reader ends, if it applies each event in turn.
pub(super) fn last_copies<T: Clone + Eq + Hash>(events: Vec<T>) -> Vec<T> {
    let mut seen = HashSet::new();
    let mut last = Vec::from_iter(events.into_iter().rev().filter(|it| seen.insert(it.clone())));
    last.reverse();
    last
}
