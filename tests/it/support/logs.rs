//! Captures `tracing` output from every thread.
//!
//! The bus's threads see only the global subscriber, which all tests share. So each test picks out
//! its own lines by a name that no other test uses.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Once;

use parking_lot::Mutex;
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id};
use tracing::{Event, Level};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{Layer, Registry};

use super::Seen;

static WATCHED: Mutex<Vec<(&str, Seen<Line>)>> = Mutex::new(Vec::new());

/// An event, or a span at the moment when it is linked to one that it follows from.
#[derive(Debug, Clone)]
pub(crate) struct Line {
    pub(crate) level: Level,
    fields: Fields,
}

impl Line {
    #[track_caller]
    pub(crate) fn field(&self, name: &str) -> &str {
        let value = self.fields.0.get(name);
        value.unwrap_or_else(|| panic!("no {name} in {self:?}"))
    }
}

pub(crate) struct Logs(Seen<Line>);

impl Logs {
    /// The subscriber panics at a new span that has this in a field.
    pub(crate) const POISON: &str = "poison-for-the-subscriber";

    /// From now on, keeps the lines in which some field's value is `name`.
    pub(crate) fn about(name: &'static str) -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            tracing::subscriber::set_global_default(Registry::default().with(Capture)).unwrap();
            // Another test may have reached a callsite meanwhile, and found nobody interested.
            tracing::callsite::rebuild_interest_cache();
        });
        let lines = Seen::new();
        WATCHED.lock().push((name, lines.clone()));
        Self(lines)
    }

    pub(crate) fn at(&self, level: Level) -> Vec<Line> {
        let lines = self.0.all().into_iter();
        lines.filter(|line| line.level == level).collect()
    }
}

#[derive(Debug, Clone, Default)]
struct Fields(BTreeMap<&'static str, String>);

impl Fields {
    fn has(&self, value: &str) -> bool {
        self.0.values().any(|other| other == value)
    }
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name(), value.to_owned());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.0.insert(field.name(), format!("{value:?}"));
    }
}

struct Capture;

impl Layer<Registry> for Capture {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, Registry>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        keep(*event.metadata().level(), fields);
    }

    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, cx: Context<'_, Registry>) {
        let mut fields = Fields::default();
        attributes.record(&mut fields);
        assert!(!fields.has(Logs::POISON), "on purpose");
        cx.span(id).unwrap().extensions_mut().insert(fields);
    }

    fn on_follows_from(&self, id: &Id, cause: &Id, cx: Context<'_, Registry>) {
        let span = cx.span(id).unwrap();
        let mut fields = span.extensions().get::<Fields>().unwrap().clone();
        let cause = cx.span(cause).map_or("a closed span", |cause| cause.name());
        fields.0.insert("follows_from", cause.to_owned());
        keep(*span.metadata().level(), fields);
    }
}

fn keep(level: Level, fields: Fields) {
    for (name, lines) in WATCHED.lock().iter() {
        if fields.has(name) {
            let fields = fields.clone();
            lines.push(Line { level, fields });
        }
    }
}
