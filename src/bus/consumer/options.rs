//! A consumer's options, and which of them can work where.

use std::time::Duration;

use crate::backoff::Backoff;
use crate::bus::exposition::RESERVED_CONSUMER_NAMES;
use crate::bus::key::KeyFn;
use crate::bus::lane::{LaneKind, Overflow};
use crate::bus::parts::ConsumerKind;
use crate::bus::publisher::Publisher;
use crate::bus::route::Route;
use crate::error::{Error, ErrorKind, check_name};

pub(super) type Filter<T> = Box<dyn Fn(&T) -> bool + Send + Sync>;

const MOST_THREADS: usize = 1024;
const MOST_TASKS: usize = 65_536;

pub(super) struct Options<T> {
    pub(super) name: String,
    pub(super) filters: Vec<Filter<T>>,
    pub(super) ignored: Vec<Publisher<T>>,
    pub(super) capacity: Option<usize>,
    pub(super) overflow: Option<Overflow>,
    pub(super) concurrency: usize,
    pub(super) ordered_by: Option<KeyFn<T>>,
    pub(super) retry: Option<(u32, Backoff)>,
    pub(super) timeout: Option<Duration>,
}

/// The method that finishes a consumer's builder.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Handle,
    HandleParallel,
    HandleAsync,
    HandleWith,
    Stream,
    ForwardTo,
}

impl Form {
    pub(super) fn kind(self) -> ConsumerKind {
        match self {
            Self::Handle | Self::HandleParallel | Self::ForwardTo => ConsumerKind::Sync,
            Self::HandleAsync | Self::HandleWith => ConsumerKind::Async,
            Self::Stream => ConsumerKind::Stream,
        }
    }
}

impl<T> Options<T> {
    pub(super) fn new(name: String) -> Self {
        Self {
            name,
            filters: Vec::new(),
            ignored: Vec::new(),
            capacity: None,
            overflow: None,
            concurrency: 1,
            ordered_by: None,
            retry: None,
            timeout: None,
        }
    }

    pub(super) fn check(&self, route: &Route, form: Form) -> Result<(), Error> {
        let (name, topic) = (&self.name, &route.topic.name);
        check_name("consumer", name)?;
        let refuse = |kind, why: &str| {
            Err(Error::new(kind, format!("consumer {name:?} of topic {topic:?}: {why}")))
        };
        if RESERVED_CONSUMER_NAMES.contains(&name.as_str()) {
            return refuse(ErrorKind::InvalidName, "the metrics use that name; choose another");
        }
        match self.misfit_with_lane(route, form).or_else(|| self.misfit(route, form)) {
            Some(why) => refuse(ErrorKind::InvalidOption, &why),
            None => Ok(()),
        }
    }

    fn misfit_with_lane(&self, route: &Route, form: Form) -> Option<String> {
        let needing_own_queue = [
            (form == Form::Stream, "stream"),
            (self.capacity.is_some(), "capacity"),
            (self.overflow.is_some(), "overflow"),
            (self.concurrency > 1, "concurrency"),
            (self.ordered_by.is_some(), "ordered_by"),
        ];
        let (_, option) = needing_own_queue.into_iter().find(|&(given, _)| given)?;
        (route.lane.kind == LaneKind::Blocking).then(|| {
            format!(
                "`{option}` needs a queue of the consumer's own, but the consumers of blocking \
                 lane {:?} share one; put the topic on a concurrent lane",
                route.lane.name
            )
        })
    }

    fn misfit(&self, route: &Route, form: Form) -> Option<String> {
        let has_handler = !matches!(form, Form::Stream | Form::ForwardTo);
        let runs_several = matches!(form, Form::HandleParallel | Form::HandleAsync);
        let is_async = form.kind() == ConsumerKind::Async;
        let most = if is_async { MOST_TASKS } else { MOST_THREADS };

        Some(if self.concurrency > 1 && !runs_several {
            "this kind of consumer takes one event at a time; for `concurrency`, use \
             `handle_parallel` or `handle_async`"
                .into()
        } else if !(1..=most).contains(&self.concurrency) {
            format!("`concurrency` is {}; make it from 1 to {most}", self.concurrency)
        } else if self.timeout.is_some() && !is_async {
            "only an async call can be interrupted; for `timeout`, use `handle_async` or \
             `handle_with`"
                .into()
        } else if self.timeout == Some(Duration::ZERO) {
            "a `timeout` of zero leaves no time for a call; give a longer one".into()
        } else if self.retry.is_some() && !has_handler {
            "there is no handler to try again; remove `retry`".into()
        } else if matches!(self.retry, Some((0, _))) {
            "`retry` counts the first call among its attempts; give at least 1".into()
        } else if self.ordered_by.is_some() && !has_handler {
            "there are no calls to put in order; remove `ordered_by`".into()
        } else if self.ignored.iter().any(|publisher| !publisher.uses(route)) {
            "`ignore_from` was given a publisher of another topic or bus; give one of this topic"
                .into()
        } else {
            return None;
        })
    }
}
