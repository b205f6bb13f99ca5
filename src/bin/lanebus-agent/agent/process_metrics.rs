//! Prometheus's usual `process_…` metrics.
//!
//! The `process` feature of `prometheus` has them too, but it also puts them in the global registry
//! of any program that is built with the `agent` feature.

use lanebus::prometheus::core::{Collector, Desc};
use lanebus::prometheus::proto::MetricFamily;
use lanebus::prometheus::{self, Counter, Gauge};
use metrics_process::collector::Metrics;

type Read = fn(&Metrics) -> Option<u64>;

const GAUGES: [(&str, &str, Read); 6] = [
    ("process_open_fds", "Open file descriptors.", |now| now.open_fds),
    ("process_max_fds", "The limit on open file descriptors.", |now| now.max_fds),
    ("process_resident_memory_bytes", "Resident memory.", |now| now.resident_memory_bytes),
    ("process_virtual_memory_bytes", "Virtual memory.", |now| now.virtual_memory_bytes),
    ("process_start_time_seconds", "When it started, in Unix time.", |now| now.start_time_seconds),
    ("process_threads", "Threads.", |now| now.threads),
];

pub(super) struct ProcessMetrics {
    descriptions: Vec<Desc>,
}

impl ProcessMetrics {
    pub(super) fn new() -> prometheus::Result<Self> {
        let series = measure()?;
        Ok(Self { descriptions: series.iter().flat_map(|it| it.desc()).cloned().collect() })
    }
}

impl Collector for ProcessMetrics {
    fn desc(&self) -> Vec<&Desc> {
        self.descriptions.iter().collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        measure().iter().flatten().flat_map(|series| series.collect()).collect()
    }
}

/// A value that the system does not give has no series.
fn measure() -> prometheus::Result<Vec<Box<dyn Collector>>> {
    let now = metrics_process::collector::collect();
    let mut series = Vec::<Box<dyn Collector>>::new();
    if let Some(seconds) = now.cpu_seconds_total {
        let counter = Counter::new("process_cpu_seconds_total", "User and system CPU time.")?;
        counter.inc_by(seconds);
        series.push(Box::new(counter));
    }
    for (name, help, read) in GAUGES {
        if let Some(value) = read(&now) {
            let gauge = Gauge::new(name, help)?;
            gauge.set(value as f64);
            series.push(Box::new(gauge));
        }
    }
    Ok(series)
}
