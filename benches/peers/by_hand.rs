//! The metrics that one would wire around a channel, with their labels looked up in advance.

use std::time::Instant;

use lanebus::prometheus::{Histogram, HistogramOpts, IntCounter, IntGauge};

#[derive(Clone)]
pub(crate) struct Metrics {
    published: IntCounter,
    handled: IntCounter,
    depth: IntGauge,
    durations: Histogram,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        Self {
            published: IntCounter::new("published_total", "Events sent.").unwrap(),
            handled: IntCounter::new("handled_total", "Events handled.").unwrap(),
            depth: IntGauge::new("depth", "Events waiting.").unwrap(),
            durations: Histogram::with_opts(HistogramOpts::new("seconds", "Call time.")).unwrap(),
        }
    }

    #[inline]
    pub(crate) fn on_publish(&self) {
        self.published.inc();
        self.depth.inc();
    }

    #[inline]
    pub(crate) fn around_call(&self, call: impl FnOnce()) {
        self.depth.dec();
        let start = Instant::now();
        call();
        self.durations.observe(start.elapsed().as_secs_f64());
        self.handled.inc();
    }
}
