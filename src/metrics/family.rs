//! Builds Prometheus families at scrape time.
//!
//! The `prometheus` crate's label vectors are no use here: they cost a lookup or an atomic for each
//! event, and they merge the label sets `("ab", "c")` and `("a", "bc")`.

use std::collections::{HashMap, HashSet};

use prometheus::core::Desc;
use prometheus::proto::{self, MetricFamily, MetricType};

use super::counts::Histogram;
use crate::common::collector::OnScrape;
use crate::error::{Error, ErrorKind};

/// The definition of a metric with `LABELS` labels.
pub(crate) struct Metric<const LABELS: usize> {
    pub(crate) kind: MetricType,
    pub(crate) name: &'static str,
    pub(crate) help: &'static str,
    pub(crate) labels: [&'static str; LABELS],
}

impl<const LABELS: usize> Metric<LABELS> {
    pub(crate) fn family(&'static self, prefix: &str) -> Family<LABELS> {
        let mut family = MetricFamily::default();
        family.set_name(format!("{prefix}{}", self.name));
        family.set_help(self.help.into());
        family.set_field_type(self.kind);
        Family { metric: self, family }
    }

    /// What a registry tells collectors apart by. `fixed` has the values of leading labels that
    /// are the same in all of this collector's series.
    pub(crate) fn desc(&self, prefix: &str, fixed: &[&str]) -> Result<Desc, Error> {
        let (fixed_labels, varying) = self.labels.split_at(fixed.len());
        let fixed: HashMap<_, _> = (fixed_labels.iter().zip(fixed))
            .map(|(label, value)| (label.to_string(), value.to_string()))
            .collect();
        let varying = varying.iter().map(ToString::to_string).collect();
        Desc::new(format!("{prefix}{}", self.name), self.help.into(), varying, fixed)
            .map_err(|error| Error::new(ErrorKind::Metrics, error.to_string()))
    }
}

/// The series of one metric in one scrape.
pub(crate) struct Family<const LABELS: usize> {
    metric: &'static Metric<LABELS>,
    family: MetricFamily,
}

impl<const LABELS: usize> Family<LABELS> {
    pub(crate) fn metric(&self) -> &'static Metric<LABELS> {
        self.metric
    }

    /// Adds a series to a counter or a gauge.
    pub(crate) fn add(&mut self, labels: [&str; LABELS], value: f64) {
        let mut series = self.series(labels);
        if self.metric.kind == MetricType::COUNTER {
            let mut counter = proto::Counter::default();
            counter.set_value(value);
            series.set_counter(counter);
        } else {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value);
            series.set_gauge(gauge);
        }
        self.family.mut_metric().push(series);
    }

    pub(crate) fn add_histogram(&mut self, labels: [&str; LABELS], calls: &Histogram) {
        let buckets = calls.cumulative().map(|(bound, count)| {
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(count);
            bucket
        });
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(calls.count());
        histogram.set_sample_sum(calls.seconds());
        let mut series = self.series(labels);
        series.set_histogram(histogram);
        self.family.mut_metric().push(series);
    }

    pub(crate) fn finish(self) -> MetricFamily {
        self.family
    }

    fn series(&self, values: [&str; LABELS]) -> proto::Metric {
        let mut labels: Vec<_> = self.metric.labels.into_iter().zip(values).collect();
        labels.sort_unstable();
        let pairs = labels.into_iter().map(|(name, value)| {
            let mut pair = proto::LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        });
        proto::Metric::from_label(pairs.collect())
    }
}

/// Has `registry` call `collect` at each scrape. `fix` tells the user what to do about a clash.
pub(crate) fn register(
    registry: &prometheus::Registry,
    descs: Vec<Desc>,
    collect: impl Fn() -> Vec<MetricFamily> + Send + Sync + 'static,
    fix: &str,
) -> Result<(), Error> {
    let clash = |cause: &str| {
        let message = format!("cannot register the metrics: {cause}; {fix}");
        Error::new(ErrorKind::Metrics, message)
    };
    // A registry compares only descriptions, and a bus has none for the tickers that it carries.
    let (present, offered) = (registry.gather(), collect());
    let present: HashSet<_> = identities(&present).collect();
    if let Some((name, _)) = identities(&offered).find(|series| present.contains(series)) {
        return Err(clash(&format!("the registry already has {name}")));
    }
    registry
        .register(Box::new(OnScrape { descs, collect }))
        .map_err(|error| clash(&error.to_string()))
}

fn identities(families: &[MetricFamily]) -> impl Iterator<Item = (&str, Vec<&str>)> {
    families.iter().flat_map(|family| {
        family.get_metric().iter().map(|series| {
            let labels = series.get_label().iter().map(|label| label.value());
            (family.name(), labels.collect())
        })
    })
}

/// The text exposition format.
pub(crate) fn to_text(mut families: Vec<MetricFamily>) -> String {
    families.retain(|family| !family.get_metric().is_empty());
    prometheus::TextEncoder::new()
        .encode_to_string(&families)
        .expect("every family has a name and a series")
}
