//! Hands metrics to a Prometheus registry as one collector, so that it takes all of them or none.

use std::sync::{Arc, Mutex, PoisonError};

use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{Gauge, IntCounter, IntGauge, Opts, Registry};

/// Makes its families when a registry asks for them.
pub(crate) struct OnScrape<F> {
    pub(crate) descs: Vec<Desc>,
    pub(crate) collect: F,
}

impl<F: Fn() -> Vec<MetricFamily> + Send + Sync> Collector for OnScrape<F> {
    fn desc(&self) -> Vec<&Desc> {
        self.descs.iter().collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        (self.collect)()
    }
}

/// Some of the `prometheus` crate's own metrics. A clone shares the values of those added so far.
///
/// Each series is a metric with constant labels: that crate's label vectors would merge the label
/// sets `("ab", "c")` and `("a", "bc")`.
#[derive(Clone, Default)]
pub(crate) struct MetricSet(Vec<Arc<dyn Collector>>);

impl MetricSet {
    /// For adding series that share these labels.
    pub(crate) fn labelled<'a>(&'a mut self, labels: &'a [(&'a str, &'a str)]) -> Labelled<'a> {
        Labelled { set: self, labels }
    }

    pub(crate) fn add<M: Collector + Clone + 'static>(
        &mut self,
        metric: prometheus::Result<M>,
    ) -> M {
        let metric = metric.expect("the names of metrics and labels are constants");
        self.0.push(Arc::new(metric.clone()));
        metric
    }
}

impl std::fmt::Debug for MetricSet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("MetricSet").finish_non_exhaustive()
    }
}

pub(crate) struct Labelled<'a> {
    set: &'a mut MetricSet,
    labels: &'a [(&'a str, &'a str)],
}

impl Labelled<'_> {
    pub(crate) fn counter(&mut self, name: &str, help: &str) -> IntCounter {
        self.set.add(IntCounter::with_opts(self.opts(name, help)))
    }

    /// One for each of the `values` of a further label.
    pub(crate) fn counters<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: [&str; N],
    ) -> [IntCounter; N] {
        values.map(|value| {
            self.set.add(IntCounter::with_opts(self.opts(name, help).const_label(label, value)))
        })
    }

    pub(crate) fn gauge(&mut self, name: &str, help: &str) -> Gauge {
        self.set.add(Gauge::with_opts(self.opts(name, help)))
    }

    pub(crate) fn int_gauge(&mut self, name: &str, help: &str) -> IntGauge {
        self.set.add(IntGauge::with_opts(self.opts(name, help)))
    }

    fn opts(&self, name: &str, help: &str) -> Opts {
        let label = |opts: Opts, &(name, value): &(&str, &str)| opts.const_label(name, value);
        self.labels.iter().fold(Opts::new(name, help), label)
    }
}

/// Has `registry` show what `read` gives at each scrape. It tells this collector from others by
/// what `read` gives now, and gives that identity.
pub(crate) fn register(
    registry: &Registry,
    read: impl Fn() -> MetricSet + Send + Sync + 'static,
) -> prometheus::Result<Vec<Desc>> {
    let descs: Vec<_> = read().0.iter().flat_map(|metric| metric.desc()).cloned().collect();
    let collect = move || read().0.iter().flat_map(|metric| metric.collect()).collect();
    registry.register(Box::new(OnScrape { descs: descs.clone(), collect })).map(|()| descs)
}

/// Takes collectors out of their registries when it is dropped, so that a successor can register. It
/// must not be dropped by a scrape, which holds the registry's lock.
#[derive(Default)]
pub(crate) struct Registrations(Mutex<Vec<(Registry, Vec<Desc>)>>);

impl Registrations {
    pub(crate) fn add(&self, registry: &Registry, descs: Vec<Desc>) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push((registry.clone(), descs));
    }
}

impl Drop for Registrations {
    fn drop(&mut self) {
        for (registry, descs) in self.0.get_mut().unwrap_or_else(PoisonError::into_inner).drain(..)
        {
            let _ = registry.unregister(Box::new(OnScrape { descs, collect: Vec::new }));
        }
    }
}

impl std::fmt::Debug for Registrations {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Registrations").finish_non_exhaustive()
    }
}
