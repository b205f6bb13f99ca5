//! A consumer's options, and which of them can work where.

use std::sync::Arc;
use std::time::Duration;

use super::call_limits::CallLimits;
use super::filters::{Filter, Filters};
use super::policy::{ExitGuard, Policy};
use super::registration::Registration;
use crate::backoff::Backoff;
use crate::bus::consumer_info::{ConsumerInfo, ConsumerKind, DeadLetters};
use crate::bus::core::Core;
use crate::bus::event::{CHECKED, Event};
use crate::bus::exposition::RESERVED_CONSUMER_NAMES;
use crate::bus::publisher::Publisher;
use crate::bus::queue::destination::Destination;
use crate::bus::queue::event_queue::{EventQueue, Serves};
use crate::bus::queue::header::Address;
use crate::bus::queue::key_order::KeyOrder;
use crate::bus::queue::limits::GivenLimits;
use crate::bus::topic::active::ActiveTopic;
use crate::bus::topic::config::Topic;
use crate::channel::overflow::Overflow;
use crate::error::{Error, ErrorKind, check_name};

const MAX_THREADS: usize = 1024;
const MAX_TASKS: usize = 65_536;

pub(super) struct Options<T> {
    name: String,
    filters: Vec<Filter<T>>,
    ignored: Vec<Publisher<T>>,
    limits: GivenLimits,
    concurrency: usize,
    ordered_by: Option<KeyOrder>,
    call_limits: CallLimits,
    /// The most events in a batch, if the consumer takes batches.
    batch: Option<usize>,
    dead_letters: Option<Topic<T>>,
    waits_on_remote: bool,
}

/// One of the builder's methods, with its arguments.
pub(super) enum Setting<T> {
    Filter(Filter<T>),
    IgnoreFrom(Publisher<T>),
    Capacity(usize),
    MaxWeight(usize),
    Overflow(Overflow),
    Concurrency(usize),
    OrderedBy(KeyOrder),
    Retry(u32, Backoff),
    Timeout(Duration),
    Batch(usize),
    DeadLetters(Topic<T>),
    WaitsOnRemote,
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
            limits: GivenLimits::default(),
            concurrency: 1,
            ordered_by: None,
            call_limits: CallLimits::default(),
            batch: None,
            dead_letters: None,
            waits_on_remote: false,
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
            Setting::Capacity(events) => self.limits.capacity = Some(events),
            Setting::MaxWeight(weight) => self.limits.max_weight = Some(weight),
            Setting::Overflow(policy) => self.limits.overflow = Some(policy),
            Setting::Concurrency(calls) => self.concurrency = calls,
            Setting::OrderedBy(order) => self.ordered_by = Some(order),
            Setting::Retry(attempts, backoff) => self.call_limits.retry = Some((attempts, backoff)),
            Setting::Timeout(limit) => self.call_limits.timeout = Some(limit),
            Setting::Batch(events) => self.batch = Some(events),
            Setting::DeadLetters(topic) => self.dead_letters = Some(topic),
            Setting::WaitsOnRemote => self.waits_on_remote = true,
        }
    }

    /// Makes the consumer, its policy and, on a concurrent lane, its queue.
    pub(super) fn apply(
        self,
        core: &Arc<Core>,
        topic: Arc<ActiveTopic>,
        form: Form,
    ) -> Result<(Registration, Policy<T>), Error>
    where
        T: Event,
    {
        let (lane, workers) = (topic.lane(), self.concurrency);
        let dead_letter_topic = self.dead_letters.map(|it| core.topic(&it)).transpose()?;
        let dead_letters = dead_letter_topic.map(|topic| dead_letters_to::<T>(core, topic));
        let destination = topic.lane_queue().cloned().unwrap_or_else(|| {
            let serves = match form {
                Form::Stream => Serves::Stream,
                // One worker keeps every order there is.
                _ => {
                    Serves::Handler { workers, key_order: self.ordered_by.filter(|_| workers > 1) }
                }
            };
            let (bus, columns) = (Arc::clone(core.context()), vec![topic.declared().new_column()]);
            let queue = EventQueue::new(bus, serves, columns, lane.limits().with(self.limits));
            Destination::new(queue, Address::default())
        });
        let is_traced = lane.is_traced();
        let consumer = ConsumerInfo::new(self.name, form.kind(), Arc::clone(topic.info()))
            .with_waits_on_remote(self.waits_on_remote);
        let registration =
            Registration::new(consumer.with_dead_letters(dead_letters), topic, destination);
        let exit = ExitGuard::new(registration.consumer(), registration.queue(), core);
        dead_letter_topic.inspect(|it| it.add_dead_letter_sender(registration.consumer().id()));
        let filters = Filters::new(self.filters, self.ignored.iter().map(Publisher::id).collect());
        Ok((registration, Policy::new(filters, self.call_limits, is_traced, exit)))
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
            (self.batch.is_some(), "batch"),
            (self.limits.capacity.is_some(), "capacity"),
            (self.limits.max_weight.is_some(), "max_weight"),
            (self.limits.overflow.is_some(), "overflow"),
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
        } else if self.call_limits.timeout.is_some() && !is_async {
            "only an async call can be interrupted; for `timeout`, use `handle_async` or \
             `handle_with`"
                .into()
        } else if self.call_limits.retry.is_some() && !has_handler {
            "there is no handler to try again; remove `retry`".into()
        } else if let Some(fault) = self.call_limits.fault() {
            fault.into()
        } else if self.limits.max_weight.is_some() && !topic.declared().is_weighed() {
            "its events weigh nothing, so `max_weight` bounds nothing; declare the topic with `weigh_by`".into()
        } else if self.batch == Some(0) {
            "a `batch` of no events holds nothing; give at least 1".into()
        } else if self.batch.is_some() && self.ordered_by.is_some() {
            "a batch has events of many keys; remove `ordered_by`, and keep their order with a `concurrency` of 1".into()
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

/// It holds the bus weakly, since the bus keeps a consumer for as long as its series.
fn dead_letters_to<T: Event>(core: &Arc<Core>, topic: &Arc<ActiveTopic>) -> DeadLetters {
    let (topic, core) = (Arc::downgrade(topic), Arc::downgrade(core));
    Box::new(move |event| {
        if let Some((core, topic)) = core.upgrade().zip(topic.upgrade()) {
            // A refusal is counted by the topic, and the failure itself has been reported.
            let event = event.downcast_ref::<T>().expect(CHECKED).clone();
            let _ = Publisher::new(core, topic).publish_blocking(event);
        }
    })
}
