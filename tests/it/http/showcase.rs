//! Buses with made-up traffic and made-up trouble, for the status page to show.

use std::time::Duration;

use lanebus::{Backoff, Bus, Lane, Overflow, Request, RetryTicker, Tick, Topic};
use tokio::runtime::Runtime;

use super::rig::Gate;

const RESYNC: Topic<Request<Tick, Duration>> = Topic::new("resync");

/// The consumer that stops answering.
pub(super) const CULPRIT: &str = "central-sender";

pub(super) struct Showcase {
    _gate: Gate,
    pub(super) bus: Bus,
    pub(super) tickers: Vec<RetryTicker>,
    runtime: Runtime,
}

fn topic(name: &str) -> Topic<u32> {
    Topic::named(name)
}

fn with_topics(lane: Lane, names: &[&str]) -> Lane {
    names.iter().fold(lane, |lane, name| lane.topic(&topic(name)))
}

impl Showcase {
    /// Three consumers.
    pub(super) fn small() -> Self {
        let show = Self::new([
            with_topics(Lane::blocking("kubernetes"), &["pods"]),
            with_topics(Lane::concurrent("output").capacity(16), &["alerts"]),
        ]);
        show.relay("pods", "detector", "alerts", 10);
        show.consume("alerts", "audit-log");
        show.feed("pods", 30);
        show
    }

    /// Nine consumers and two tickers, and `extra` more consumers.
    pub(super) fn agent(extra: usize) -> Self {
        let mut show = Self::new([
            with_topics(Lane::blocking("kubernetes"), &["deployments", "pods"]).topic(&RESYNC),
            with_topics(Lane::concurrent("runtime").capacity(256), &["processes", "network-flows"]),
            with_topics(Lane::concurrent("output").capacity(64), &["alerts", "inventory"]),
        ]);
        show.relay("deployments", "resolver", "processes", 4);
        show.consume("pods", "pod-store");
        show.relay("processes", "detector", "alerts", 12);
        show.relay("network-flows", "flow-graph", "inventory", 9);
        show.consume("alerts", "audit-log");
        show.consume("inventory", "deduper");
        let enricher = show.bus.consumer(&topic("processes"), "enricher");
        let flaky = |event: &u32| {
            if event % 47 == 1 { Err("no such image".into()) } else { Ok(()) }
        };
        enricher.handle(flaky).unwrap();
        let crowded = ["processes", "pods", "processes", "network-flows", "inventory"];
        for (number, name) in (1..=extra).zip(crowded.into_iter().cycle()) {
            show.consume(name, &format!("policy-{number:02}"));
        }
        for (name, peak) in
            [("deployments", 4), ("pods", 12), ("processes", 30), ("network-flows", 45)]
        {
            show.feed(name, peak);
        }

        let _context = show.runtime.enter();
        let resync = |tick: &Request<Tick, Duration>| {
            tick.reply(Duration::from_secs(300));
            Ok(())
        };
        show.bus.consumer(&RESYNC, "lister").handle(resync).unwrap();
        let heartbeat =
            RetryTicker::builder("heartbeat").backoff(Backoff::exponential(Duration::from_secs(2)));
        show.tickers = vec![
            RetryTicker::builder("full-resync")
                .drive(show.bus.publisher(&RESYNC).unwrap())
                .unwrap(),
            heartbeat.start(|| async { Err("no route to central".into()) }).unwrap(),
        ];
        show
    }

    fn new(lanes: impl IntoIterator<Item = Lane>) -> Self {
        let bus =
            lanes.into_iter().fold(Bus::builder(), |bus, lane| bus.lane(lane)).build().unwrap();
        let gate = Gate::new();
        let culprit = bus.consumer(&topic("alerts"), CULPRIT).overflow(Overflow::DropOldest);
        culprit.handle(gate.handler()).unwrap();
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_time()
            .build()
            .unwrap();
        Self { _gate: gate, bus, tickers: Vec::new(), runtime }
    }

    fn consume(&self, from: &str, name: &str) {
        self.bus.consumer(&topic(from), name).handle(|_| Ok(())).unwrap();
    }

    /// Passes on one event in `every`.
    fn relay(&self, from: &str, name: &str, to: &str, every: u32) {
        let publisher = self.bus.publisher(&topic(to)).unwrap();
        let relay = move |&event: &u32| match event % every {
            0 => Ok(publisher.publish_blocking(event)?),
            _ => Ok(()),
        };
        self.bus.consumer(&topic(from), name).handle(relay).unwrap();
    }

    /// Publishes in waves, of up to `peak` events ten times a second.
    fn feed(&self, to: &str, peak: u32) {
        let publisher = self.bus.publisher(&topic(to)).unwrap();
        self.runtime.spawn(async move {
            let mut beats = tokio::time::interval(Duration::from_millis(100));
            let mut events = 0..;
            for beat in 0_u32.. {
                beats.tick().await;
                let wave = 0.7 + 0.3 * (f64::from(beat) / f64::from(10 + peak / 2)).sin();
                for event in events.by_ref().take((wave * f64::from(peak)) as usize) {
                    _ = publisher.publish(event).await;
                }
            }
        });
    }
}
