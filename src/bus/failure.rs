//! Deliveries that failed, and how they are made known.

use std::any::Any;
use std::fmt;

use super::event::Event;
use crate::common::log_limit::LogLimit;
use crate::error::HandlerError;
use crate::metrics::Operation;

pub(crate) type Hook = dyn Fn(&Failure<'_>) + Send + Sync;

/// Why an event did not reach a consumer, or was not handled by it.
#[non_exhaustive]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum FailureKind {
    /// The handler's last attempt returned an error.
    Error,
    /// The handler, or one of the consumer's filters, panicked.
    Panic,
    /// The handler's last attempt ran past its limit.
    TimedOut,
    /// The overflow policy dropped the event.
    Dropped,
    /// The consumer was cancelled or lost its runtime, or shutdown could not wait for it.
    Abandoned,
    /// The topic had no consumer when the event was accepted.
    NoConsumers,
}

impl FailureKind {
    const COUNT: usize = Self::NoConsumers as usize + 1;

    /// The failure, if any, that a consumer's operation amounts to.
    #[inline]
    pub(crate) fn of(operation: Operation) -> Option<Self> {
        match operation {
            Operation::Success | Operation::Coalesced | Operation::Filtered => None,
            Operation::Error => Some(Self::Error),
            Operation::Panic => Some(Self::Panic),
            Operation::Timeout => Some(Self::TimedOut),
            Operation::Dropped => Some(Self::Dropped),
            Operation::Abandoned => Some(Self::Abandoned),
        }
    }
}

impl fmt::Display for FailureKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Error => "the handler returned an error",
            Self::Panic => "the handler panicked",
            Self::TimedOut => "the handler timed out",
            Self::Dropped => "the event was dropped from a full queue",
            Self::Abandoned => "the delivery was abandoned",
            Self::NoConsumers => "the topic has no consumer",
        })
    }
}

impl std::error::Error for FailureKind {}

/// One final failure, as passed to [`on_failure`](crate::BusBuilder::on_failure).
///
/// It displays as its place and its cause, without the event. `{:#}` adds the cause's sources.
pub struct Failure<'a> {
    kind: FailureKind,
    lane: &'a str,
    topic: &'a str,
    consumer: Option<&'a str>,
    error: Option<&'a HandlerError>,
    event: Option<&'a (dyn Any + Send + Sync)>,
}

impl<'a> Failure<'a> {
    pub(crate) fn new(
        kind: FailureKind,
        lane: &'a str,
        topic: &'a str,
        consumer: Option<&'a str>,
        error: Option<&'a HandlerError>,
        event: Option<&'a (dyn Any + Send + Sync)>,
    ) -> Self {
        Self { kind, lane, topic, consumer, error, event }
    }

    /// What went wrong.
    pub fn kind(&self) -> FailureKind {
        self.kind
    }

    /// The name of the topic's lane; empty for a component's job.
    pub fn lane(&self) -> &str {
        self.lane
    }

    /// The name of the event's topic. It is empty for a component's job, which has no event: a call made by
    /// [`every`](crate::ComponentBuilder::every) or [`on_finish`](crate::ComponentBuilder::on_finish).
    pub fn topic(&self) -> &str {
        self.topic
    }

    /// The name of the consumer; `None` if the topic had none.
    pub fn consumer(&self) -> Option<&str> {
        self.consumer
    }

    /// The handler's last error, or one that describes its panic or timeout.
    pub fn error(&self) -> Option<&HandlerError> {
        self.error
    }

    /// The event, if it is a `T`. With a hook set, the bus keeps a clone until each call ends, so
    /// the event is here even if the handler took it or is stuck with it.
    pub fn event<T: Event>(&self) -> Option<&T> {
        self.event?.downcast_ref()
    }
}

impl fmt::Display for Failure<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.consumer, self.topic) {
            (Some(component), "") => write!(f, "a job of component {component:?}")?,
            (Some(consumer), topic) => write!(f, "consumer {consumer:?} of topic {topic:?}")?,
            (None, topic) => write!(f, "topic {topic:?}")?,
        }
        write!(f, ": {}", self.kind)?;
        match self.error {
            Some(error) if f.alternate() => write!(f, ": {error:#}"),
            Some(error) => write!(f, ": {error}"),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Failure<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Failure")
            .field("kind", &self.kind)
            .field("lane", &self.lane())
            .field("topic", &self.topic())
            .field("consumer", &self.consumer())
            .field("error", &self.error)
            .finish_non_exhaustive()
    }
}

/// Logs one consumer's failures. Each kind has its own limit, so that a run of drops does not hide a
/// panic.
#[derive(Default)]
pub(crate) struct FailureLog([LogLimit; FailureKind::COUNT]);

impl FailureLog {
    /// For a failure that has happened this many `times`.
    pub(crate) fn write(&self, failure: &Failure<'_>, times: usize, now_nanos: u64) {
        if let Some(suppressed) =
            self.0[failure.kind as usize].admit_first_of(times as u64, now_nanos)
        {
            tracing::warn!(
                lane = failure.lane,
                topic = failure.topic,
                consumer = failure.consumer,
                error = failure.error.map(|error| format!("{error:#}")),
                suppressed,
                "{}",
                failure.kind,
            );
        }
    }
}
