//! Buses with made-up traffic and made-up trouble, for the status page to show.

use std::time::Duration;

use lanebus::{Backoff, Bus, Event, Lane, Overflow, Request, RetryTicker, Tick, Topic};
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

/// A made-up event, which has only a number.
trait Numbered: Event {
    fn new(number: u32) -> Self;
    fn number(&self) -> u32;
}

macro_rules! topics {
    ($($topic:ident: $event:ident = $name:literal;)+) => {$(
        const $topic: Topic<$event> = Topic::new($name);

        #[derive(Clone)]
        struct $event(u32);

        impl Numbered for $event {
            fn new(number: u32) -> Self {
                Self(number)
            }

            fn number(&self) -> u32 {
                self.0
            }
        }
    )+};
}

topics! {
    DEPLOYMENTS: Deployment = "deployments";
    PODS: Pod = "pods";
    PROCESSES: ProcessExec = "processes";
    FLOWS: NetworkFlow = "network-flows";
    ALERTS: Alert = "alerts";
    INVENTORY: InventoryUpdate = "inventory";
}

impl Showcase {
    /// Three consumers.
    pub(super) fn small() -> Self {
        let show = Self::new([
            Lane::blocking("kubernetes").topic(&PODS),
            Lane::concurrent("output").capacity(16).topic(&ALERTS),
        ]);
        show.relay(&PODS, "detector", &ALERTS, 10);
        show.consume(&ALERTS, "audit-log");
        show.feed(&PODS, 30);
        show
    }

    /// Nine consumers and two tickers, and `extra` more consumers.
    pub(super) fn agent(extra: usize) -> Self {
        let mut show = Self::new([
            Lane::blocking("kubernetes").topic(&DEPLOYMENTS).topic(&PODS).topic(&RESYNC),
            Lane::concurrent("runtime").capacity(256).topic(&PROCESSES).topic(&FLOWS),
            Lane::concurrent("output").capacity(64).topic(&ALERTS).topic(&INVENTORY),
        ]);
        show.relay(&DEPLOYMENTS, "resolver", &PROCESSES, 4);
        show.consume(&PODS, "pod-store");
        show.relay(&PROCESSES, "detector", &ALERTS, 12);
        show.relay(&FLOWS, "flow-graph", &INVENTORY, 9);
        show.consume(&ALERTS, "audit-log");
        show.consume(&INVENTORY, "deduper");
        let flaky = |event: &ProcessExec| {
            if event.number() % 47 == 1 { Err("no such image".into()) } else { Ok(()) }
        };
        show.bus.consumer(&PROCESSES, "enricher").handle(flaky).unwrap();
        for number in 1..=extra {
            let name = &format!("policy-{number:02}");
            match number % 5 {
                1 | 3 => show.consume(&PROCESSES, name),
                2 => show.consume(&PODS, name),
                4 => show.consume(&FLOWS, name),
                _ => show.consume(&INVENTORY, name),
            }
        }
        show.feed(&DEPLOYMENTS, 4);
        show.feed(&PODS, 12);
        show.feed(&PROCESSES, 30);
        show.feed(&FLOWS, 45);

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
        let culprit = bus.consumer(&ALERTS, CULPRIT).overflow(Overflow::DropOldest);
        culprit.handle(gate.handler()).unwrap();
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_time()
            .build()
            .unwrap();
        Self { _gate: gate, bus, tickers: Vec::new(), runtime }
    }

    fn consume(&self, from: &Topic<impl Event>, name: &str) {
        self.bus.consumer(from, name).handle(|_| Ok(())).unwrap();
    }

    /// Passes on one event in `every`.
    fn relay<F: Numbered, T: Numbered>(
        &self,
        from: &Topic<F>,
        name: &str,
        to: &Topic<T>,
        every: u32,
    ) {
        let publisher = self.bus.publisher(to).unwrap();
        let relay = move |event: &F| match event.number() % every {
            0 => Ok(publisher.publish_blocking(T::new(event.number()))?),
            _ => Ok(()),
        };
        self.bus.consumer(from, name).handle(relay).unwrap();
    }

    /// Publishes in waves, of up to `peak` events ten times a second.
    fn feed<T: Numbered>(&self, to: &Topic<T>, peak: u32) {
        let publisher = self.bus.publisher(to).unwrap();
        self.runtime.spawn(async move {
            let mut beats = tokio::time::interval(Duration::from_millis(100));
            let mut events = 0..;
            for beat in 0_u32.. {
                beats.tick().await;
                let wave = 0.7 + 0.3 * (f64::from(beat) / f64::from(10 + peak / 2)).sin();
                for event in events.by_ref().take((wave * f64::from(peak)) as usize) {
                    _ = publisher.publish(T::new(event)).await;
                }
            }
        });
    }
}
