//! The errors that a client tells only to its owner.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use async_nats::{Event, ServerError};
use parking_lot::Mutex;
use prometheus::IntCounter;

/// Tells a bridge of the errors that its client gives only to the `event_callback`.
///
/// Without it, a core NATS message that the server's permissions deny looks like one that arrived.
/// Clones share their counts. Use one for each client.
///
/// ```no_run
/// use lanebus::nats::async_nats::ConnectOptions;
/// use lanebus::nats::{Bridge, ClientErrors};
///
/// # async fn start(bus: &lanebus::Bus) -> Result<(), Box<dyn std::error::Error>> {
/// let errors = ClientErrors::new();
/// let recorder = errors.clone();
/// let options = ConnectOptions::new().event_callback(move |event| {
///     recorder.record(&event);
///     async {}
/// });
/// let client = options.connect("127.0.0.1:4222").await?;
/// let bridge = Bridge::builder(bus, client).client_errors(&errors).start().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct ClientErrors(Arc<Mutex<Counts>>);

#[derive(Default)]
struct Counts {
    totals: Totals,
    /// Each export's counter, by its subject as the server quotes it.
    denials: HashMap<String, IntCounter>,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Totals {
    pub(super) denied: u64,
    pub(super) slow_consumer: u64,
    pub(super) other: u64,
}

impl ClientErrors {
    /// One that has recorded nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Counts the event if it is an error. It does not block, and logs nothing.
    pub fn record(&self, event: &Event) {
        let Counts { totals, denials } = &mut *self.0.lock();
        match event {
            Event::ServerError(ServerError::Other(text))
                if text.starts_with("Permissions Violation") =>
            {
                totals.denied += 1;
                let subject = text.split_once(" for Publish to ").map(|(_, subject)| subject);
                if let Some(counter) = subject.and_then(|subject| denials.get(subject)) {
                    counter.inc();
                }
            }
            Event::SlowConsumer(_) | Event::ServerError(ServerError::SlowConsumer(_)) => {
                totals.slow_consumer += 1;
            }
            Event::ServerError(_) | Event::ClientError(_) => totals.other += 1,
            _ => {}
        }
    }

    /// The server names only the subject, so of two exports to it the later is given the denials.
    pub(super) fn count_denials(&self, subject: &str, counter: IntCounter) {
        let quoted = format!("\"{}\"", subject.replace('\\', r"\\").replace('"', "\\\""));
        self.0.lock().denials.insert(quoted, counter);
    }

    pub(super) fn totals(&self) -> Totals {
        self.0.lock().totals
    }
}

impl fmt::Debug for ClientErrors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ClientErrors").field(&self.totals()).finish()
    }
}
