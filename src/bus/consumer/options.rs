//! A consumer's options, and which of them can work where.

use std::sync::Arc;
use std::time::Duration;

use super::policy::{ExitGuard, Filter, Policy};
use super::registration::Registration;
use crate::backoff::Backoff;
use crate::bus::consumer_info::{ConsumerInfo, ConsumerKind};
use crate::bus::core::Core;
use crate::bus::event::Event;
use crate::bus::exposition::RESERVED_CONSUMER_NAMES;
use crate::bus::publisher::Publisher;
use crate::bus::queue::event_queue::{EventQueue, Serves};
use crate::bus::queue::key_order::KeyOrder;
use crate::bus::topic::active::ActiveTopic;
use crate::channel::overflow::Overflow;
use crate::error::{Error, ErrorKind, check_name};

const MAX_THREADS: usize = 1024;
const MAX_TASKS: usize = 65_536;

pub(super) struct Options<T> {
    name: String,
    filters: Vec<Filter<T>>,
    ignored: Vec<Publisher<T>>,
    capacity: Option<usize>,
    overflow: Option<Overflow>,
    concurrency: usize,
    ordered_by: Option<KeyOrder>,
    retry: Option<(u32, Backoff)>,
    timeout: Option<Duration>,
}

/// One of the builder's methods, with its arguments.
pub(super) enum Setting<T> {
    Filter(Filter<T>),
    IgnoreFrom(Publisher<T>),
    Capacity(usize),
    Overflow(Overflow),
    Concurrency(usize),
    OrderedBy(KeyOrder),
    Retry(u32, Backoff),
    Timeout(Duration),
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

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn concurrency(&self) -> usize {
        self.concurrency
    }

    pub(super) fn set(&mut self, setting: Setting<T>) {
        match setting {
            Setting::Filter(keep) => self.filters.push(keep),
            Setting::IgnoreFrom(publisher) => self.ignored.push(publisher),
            Setting::Capacity(events) => self.capacity = Some(events),
            Setting::Overflow(policy) => self.overflow = Some(policy),
            Setting::Concurrency(calls) => self.concurrency = calls,
            Setting::OrderedBy(order) => self.ordered_by = Some(order),
            Setting::Retry(attempts, backoff) => self.retry = Some((attempts, backoff)),
            Setting::Timeout(limit) => self.timeout = Some(limit),
        }
    }

    /// Makes the consumer, its policy and, on a concurrent lane, its queue.
    pub(super) fn apply(
        self,
        core: &Arc<Core>,
        topic: Arc<ActiveTopic>,
        form: Form,
    ) -> (Registration, Policy<T>)
    where
        T: Event,
    {
        let (lane, workers) = (topic.lane(), self.concurrency);
        let queue = topic.lane_queue().cloned().unwrap_or_else(|| {
            let serves = match form {
                Form::Stream => Serves::Stream,
                // One worker keeps every order there is.
                _ => {
                    Serves::Handler { workers, key_order: self.ordered_by.filter(|_| workers > 1) }
                }
            };
            EventQueue::new(
                Arc::clone(core.context()),
                serves,
                vec![topic.declared().new_column()],
                self.capacity.unwrap_or(lane.capacity()),
                self.overflow.unwrap_or(lane.overflow()),
            )
        });
        let (is_traced, queue_id) = (lane.is_traced(), queue.id());
        let consumer = ConsumerInfo::new(self.name, form.kind(), Arc::clone(topic.info()));
        let registration = Registration::new(consumer, topic, queue);
        let exit = ExitGuard::new(Arc::clone(registration.consumer()), queue_id, Arc::clone(core));
        let ignored = self.ignored.iter().map(Publisher::id).collect();
        (
            registration,
            Policy::new(self.filters, ignored, self.retry, self.timeout, is_traced, exit),
        )
    }

    pub(super) fn check(&self, topic: &ActiveTopic, form: Form) -> Result<(), Error> {
        let (name, topic_name) = (&self.name, topic.info().name());
        check_name("consumer", name)?;
        let refuse = |kind, why: &str| {
            Err(Error::new(kind, format!("consumer {name:?} of topic {topic_name:?}: {why}")))
        };
        if RESERVED_CONSUMER_NAMES.contains(&name.as_str()) {
            return refuse(ErrorKind::InvalidName, "the metrics use that name; choose another");
        }
        match self.invalid_on_lane(topic, form).or_else(|| self.invalid_option(topic, form)) {
            Some(why) => refuse(ErrorKind::InvalidOption, &why),
            None => Ok(()),
        }
    }

    fn invalid_on_lane(&self, topic: &ActiveTopic, form: Form) -> Option<String> {
        let needing_own_queue = [
            (form == Form::Stream, "stream"),
            (self.capacity.is_some(), "capacity"),
            (self.overflow.is_some(), "overflow"),
            (self.concurrency > 1, "concurrency"),
            (self.ordered_by.is_some(), "ordered_by"),
        ];
        let (_, option) = needing_own_queue.into_iter().find(|&(given, _)| given)?;
        topic.lane_queue().map(|_| {
            format!(
                "`{option}` needs a queue of the consumer's own, but the consumers of blocking \
                 lane {:?} share one; put the topic on a concurrent lane",
                topic.lane().name()
            )
        })
    }

    fn invalid_option(&self, topic: &ActiveTopic, form: Form) -> Option<String> {
        let has_handler = !matches!(form, Form::Stream | Form::ForwardTo);
        let runs_several = matches!(form, Form::HandleParallel | Form::HandleAsync);
        let is_async = form.kind() == ConsumerKind::Async;
        let most = if is_async { MAX_TASKS } else { MAX_THREADS };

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
        } else if self.ignored.iter().any(|publisher| !publisher.uses(topic)) {
            "`ignore_from` was given a publisher of another topic or bus; give one of this topic"
                .into()
        } else {
            return None;
        })
    }
}
