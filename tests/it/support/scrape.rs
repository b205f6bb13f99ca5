//! Looks values up in Prometheus's text format.

use lanebus::Bus;
use lanebus::prometheus::{Registry, TextEncoder};

pub(crate) struct Scrape(pub(crate) String);

impl Scrape {
    pub(crate) fn of(bus: &Bus) -> Self {
        Self(bus.metrics_text())
    }

    pub(crate) fn of_registry(registry: &Registry) -> Self {
        Self(TextEncoder::new().encode_to_string(&registry.gather()).unwrap())
    }

    /// The values of the series of `name` that have all of `labels`, given as `"a=x b=y"`.
    pub(crate) fn values(&self, name: &str, labels: &str) -> Vec<f64> {
        let value_if_matching = |line: &str| {
            let (found, value) = line.strip_prefix(name)?.strip_prefix('{')?.rsplit_once("} ")?;
            let found = found.replace('"', "");
            let has = |label| found.split(',').any(|other| other == label);
            labels.split_whitespace().all(has).then(|| value.parse().unwrap())
        };
        self.0.lines().filter_map(value_if_matching).collect()
    }

    /// The value of the only such series.
    #[track_caller]
    pub(crate) fn value(&self, name: &str, labels: &str) -> f64 {
        match self.values(name, labels)[..] {
            [value] => value,
            ref values => panic!("{name} with {labels} has {values:?} in:\n{}", self.0),
        }
    }

    /// Each series, without its value.
    pub(crate) fn series(&self) -> Vec<&str> {
        let samples = self.0.lines().filter(|line| !line.starts_with('#'));
        samples.map(|line| line.rsplit_once(' ').unwrap().0).collect()
    }
}
