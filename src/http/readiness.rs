//! The checks behind `/readyz`.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use prometheus::Registry;

use crate::common::collector::{self, MetricSet};

#[derive(Clone)]
pub(super) struct Check {
    name: String,
    run: Arc<dyn Fn() -> Result<(), String> + Send + Sync>,
}

impl Check {
    pub(super) fn new<E: fmt::Display>(
        name: String,
        check: impl Fn() -> Result<(), E> + Send + Sync + 'static,
    ) -> Self {
        Self { name, run: Arc::new(move || check().map_err(|cause| cause.to_string())) }
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    /// If it fails, one line with its name and the cause.
    pub(super) fn problem(&self) -> Option<String> {
        let outcome = catch_unwind(AssertUnwindSafe(|| (self.run)()));
        let cause = outcome.unwrap_or_else(|_| Err("the check panicked".to_owned())).err()?;
        Some(format!("{}: {cause}", self.name).replace(char::is_control, " "))
    }
}

impl fmt::Debug for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Check").field(&self.name).finish()
    }
}

/// The names must differ.
pub(super) fn register_gauges(registry: &Registry, checks: Vec<Check>) -> prometheus::Result<()> {
    let read = move || {
        let mut set = MetricSet::default();
        for check in &checks {
            set.labelled(&[("check", check.name())])
                .int_gauge("readiness_check_passing", "1 while this check of /readyz passes.")
                .set(check.problem().is_none().into());
        }
        set
    };
    collector::register(registry, read).map(drop)
}
