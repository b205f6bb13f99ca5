//! The watches' Prometheus series.

use prometheus::Registry;
use prometheus::core::Desc;

use super::error::ErrorKind;
use super::progress::{Progress, WatchStatus};
use crate::common::collector::{self, MetricSet};

/// What can end a list or a watch.
const FAILURES: [ErrorKind; 8] = [
    ErrorKind::Unauthorized,
    ErrorKind::Forbidden,
    ErrorKind::NotFound,
    ErrorKind::Expired,
    ErrorKind::Server,
    ErrorKind::Connection,
    ErrorKind::TimedOut,
    ErrorKind::InvalidResponse,
];

pub(super) fn register(
    registry: &Registry,
    watches: Vec<Progress>,
) -> prometheus::Result<Vec<Desc>> {
    collector::register(registry, move || {
        let mut set = MetricSet::default();
        watches.iter().for_each(|watch| add(&mut set, &watch.status()));
        set
    })
}

fn add(set: &mut MetricSet, status: &WatchStatus) {
    let watch = ("watch", status.name());
    let labels = [watch];
    let mut series = set.labelled(&labels);
    series
        .int_gauge(
            "kubernetes_watch_synced",
            "1 once the watch has published its first whole list.",
        )
        .set(status.is_synced().into());
    series
        .gauge(
            "kubernetes_watch_last_contact_age_seconds",
            "Time since the API server last showed that the watch is current.",
        )
        .set(status.last_contact_age().as_secs_f64());
    series
        .gauge(
            "kubernetes_watch_objects_current",
            "Objects that the watch has published and not removed.",
        )
        .set(status.objects() as f64);
    series
        .counter("kubernetes_watch_relists_total", "Whole lists after the first.")
        .inc_by(status.relists());

    for cause in FAILURES.into_iter().chain([ErrorKind::InvalidObject]) {
        set.labelled(&[watch, ("cause", cause.as_str())])
            .counter(
                "kubernetes_watch_errors_total",
                "Failed lists and watches, and objects left out.",
            )
            .inc_by(status.errors(cause));
    }
    let stale_because = status.problem().filter(|_| status.is_stale()).map(|error| error.kind());
    for cause in FAILURES.into_iter().chain([ErrorKind::Behind, ErrorKind::Stopped]) {
        set.labelled(&[watch, ("cause", cause.as_str())])
            .int_gauge("kubernetes_watch_stale", "1 for the cause, while the watch is stale.")
            .set((stale_because == Some(cause)).into());
    }
}
