//! A topic of a bus that has been built. Every event is published by [`ActiveTopic::publish`].

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Waker;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::admission::{Admission, Refusal};
use super::config::DeclaredTopic;
use super::queues::{Deferred, TopicQueues};
use super::registry::Registry;
use super::retained::Retained;
use super::waiters::{Blocked, PublishWaiter, Waiters};
use crate::bus::caller::{Caller, lineage_for};
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::context::BusContext;
use crate::bus::cycles::Edge;
use crate::bus::event::Event;
use crate::bus::id::{ConsumerId, QueueId};
use crate::bus::key::Key;
use crate::bus::lane::config::LaneSettings;

use crate::bus::publish_error::PublishErrorKind;
use crate::bus::queue::call::LaneHandler;
use crate::bus::queue::destination::Destination;
use crate::bus::queue::draft::Draft;
use crate::bus::queue::envelope::Envelope;
use crate::bus::queue::event_queue::{Cancelled, EventQueue};
use crate::bus::queue::header::{Extras, Header, Metadata};
use crate::bus::queue::members::Member;
use crate::bus::queue::reporting::Displaced;
use crate::bus::shutdown_report::ShutdownTally;
use crate::bus::snapshot::{BusState, TopicSnapshot};
use crate::bus::topic_info::TopicInfo;
use crate::channel::Wakeups;
use crate::common::log_limit::LogLimit;
use crate::error::Error;
use crate::sync::Mutex;
use crate::unwind;

/// What a publisher does if it must wait for room.
pub(crate) enum IfFull<'a> {
    Refuse,
    /// Try again soon, without being woken.
    Retry(&'a mut PublishWaiter),
    Wait(&'a mut PublishWaiter, &'a Waker),
}

/// Why a consumer leaves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Leaving {
    /// Its running calls may finish.
    Cancelled,
    /// Its running calls never will.
    RuntimeGone,
}

pub(crate) struct ActiveTopic {
    declared: DeclaredTopic,
    info: Arc<TopicInfo>,
    lane: LaneSettings,
    /// The queue of a blocking lane.
    on_lane: Option<Destination>,
    /// Publishes that returned an error.
    refused: AtomicU64,
    stall_log: LogLimit,
    /// Taken before any queue's locks.
    state: CachePadded<Mutex<State>>,
}

struct State {
    bus_state: BusState,
    queues: TopicQueues,
    registry: Registry,
    retained: Retained,
    waiters: Waiters,
    published: u64,
    no_consumers: u64,
    /// For each consumer that has lost its runtime during the drain, how many had been published by then.
    lost_at: Vec<u64>,
}

impl ActiveTopic {
    pub(crate) fn new(
        declared: DeclaredTopic,
        lane: LaneSettings,
        on_lane: Option<Destination>,
        bus: Arc<BusContext>,
    ) -> Self {
        let state = State {
            bus_state: BusState::Running,
            queues: TopicQueues::default(),
            registry: Registry::default(),
            retained: Retained::default(),
            waiters: Waiters::default(),
            published: 0,
            no_consumers: 0,
            lost_at: Vec::new(),
        };
        Self {
            info: Arc::new(TopicInfo::new(declared.name().into(), lane.name().into(), bus)),
            declared,
            lane,
            on_lane,
            refused: AtomicU64::new(0),
            stall_log: LogLimit::default(),
            state: Mutex::new(state).into(),
        }
    }

    #[inline]
    pub(crate) fn declared(&self) -> &DeclaredTopic {
        &self.declared
    }

    pub(crate) fn info(&self) -> &Arc<TopicInfo> {
        &self.info
    }

    #[inline]
    pub(crate) fn lane(&self) -> &LaneSettings {
        &self.lane
    }

    /// `None` on a concurrent lane.
    pub(crate) fn lane_queue(&self) -> Option<&Destination> {
        self.on_lane.as_ref()
    }

    /// Accepts the event for every consumer, or for none. `Full` means that it must wait for room.
    #[inline(always)]
    pub(crate) fn publish<T: Event>(
        &self,
        draft: &mut Draft<T>,
        mut if_full: IfFull<'_>,
    ) -> Result<(), PublishErrorKind> {
        let bus = self.info.bus();
        let caller = bus.caller();
        // Only a publish that has found a queue full comes back to wait.
        let lineage = lineage_for(bus.id(), if_full.waiter().is_some());
        let metadata = Metadata::new(draft.publisher(), lineage);
        let key = draft.key().map(Key::hash);
        let mut to_retain =
            self.declared.retains().then(|| (draft.event().clone(), metadata, draft.weight()));
        let mut deferred = Deferred::new();
        let mut guard = self.state.lock();
        let state = &mut *guard;

        let metadata = metadata.accepted(state.registry.next_number(), bus.epoch_for(caller));
        let accepted = if !state.is_open_to(caller) {
            Err(Refusal::Reject(PublishErrorKind::Closed))
        } else if state.queues.all().is_empty() {
            self.accept_unconsumed(state, metadata, draft, &mut deferred);
            Ok(())
        } else {
            let waiter = if_full.waiter();
            let place = waiter.as_ref().and_then(|waiter| state.waiters.place_of(waiter));
            let admission = Admission::new(waiter.as_deref(), place);
            state.queues.push_to_all(metadata, draft, admission, &mut deferred)
        };
        let result = match accepted {
            Ok(()) => {
                state.count_accepted(caller);
                state.retained.swap(&mut to_retain);
                self.stop_waiting_in(state, if_full.waiter(), key, deferred.wakeups());
                Ok(())
            }
            Err(Refusal::Reject(kind)) => Err(kind),
            Err(Refusal::Wait(blocked)) => {
                Err(self.hold_up(state, blocked, if_full, key, deferred.wakeups()))
            }
        };

        deferred.keep_hook_alive(bus);
        drop(guard);
        deferred.finish(&self.info);
        unwind::discard(to_retain);
        result
    }

    /// For a publish that was held up, and has timed out, been refused or been cancelled.
    pub(crate) fn stop_waiting(&self, waiter: &mut PublishWaiter, key: Option<u64>) {
        let mut wakeups = Wakeups::default();
        self.stop_waiting_in(&mut self.state.lock(), Some(waiter), key, &mut wakeups);
    }

    pub(crate) fn count_refusal(&self) {
        self.refused.fetch_add(1, Relaxed);
    }

    /// Logs who is at fault for the wait of an event of this weight.
    pub(crate) fn warn_of_stall(&self, waited: Duration, weight: usize) {
        let Some(suppressed) = self.stall_log.admit(self.info.bus().age_nanos()) else {
            return;
        };
        let queues = self.state.lock().queues.all().to_vec();
        for (consumer, running_for) in queues.iter().filter_map(|it| it.queue().culprit(weight)) {
            tracing::warn!(
                consumer = consumer.name(),
                consumer_topic = consumer.topic().name(),
                lane = self.info.lane(),
                topic = self.info.name(),
                ?waited,
                paused = consumer.is_paused().then_some(true),
                call_running_for = running_for.map(tracing::field::debug),
                suppressed,
                "a publisher is held up by a consumer whose queue is full",
            );
        }
    }

    /// Whether [`Self::join`] would succeed at this moment.
    pub(crate) fn check_may_join(&self, consumer: &ConsumerInfo) -> Result<(), Error> {
        let state = self.state.lock();
        state.registry.check_may_join(consumer, state.bus_state)
    }

    /// From here on the consumer is owed every event that the topic accepts.
    pub(crate) fn join<T: Event>(
        &self,
        consumer: &Arc<ConsumerInfo>,
        destination: &Destination,
        handler: Option<LaneHandler>,
    ) -> Result<(), Error> {
        let (queue, address) = (destination.queue(), destination.address());
        let mut wakeups = Wakeups::default();
        let state = &mut *self.state.lock();
        state.registry.check_may_join(consumer, state.bus_state)?;
        let number = state.registry.next_number();
        let replay = state.retained.get::<T>().map(|(event, metadata, weight)| {
            let epoch = self.info.bus().epoch_for(self.info.bus().caller());

            let metadata = metadata.accepted(number + 1, epoch).at(address);
            let (header, event) =
                (Header::new(metadata, Extras::new(None, None, *weight)), Box::new(event.clone()));
            Envelope::new(header, Some(event), queue.guard(epoch)).into_replay()
        });
        let member = Member::new(address, number, Arc::clone(consumer), handler);
        queue.add(member, replay, &mut wakeups);
        state.registry.add(consumer);
        state.queues.add(destination);
        Ok(())
    }

    /// Unregisters the consumer, and reports what was waiting for it. Leaving twice does no harm.
    pub(crate) fn leave(&self, consumer: &ConsumerInfo, destination: &Destination, why: Leaving) {
        let (bus, queue) = (self.info.bus(), destination.queue());
        // A flush covers the reports, even those of a stream's events.
        let _guard = bus.epochs().guard(bus.epochs().current());
        // The bus may be shut down and dropped before they are all made.
        let hook = bus.hook();
        let mut wakeups = Wakeups::default();
        let mut state = self.state.lock();
        let cancelled = queue.cancel((destination.address(), consumer.id()), &mut wakeups);
        if cancelled.as_ref().is_some_and(Cancelled::is_removed) {
            state.remove(consumer, destination, why, &mut wakeups);
        }
        let mut calls = None;
        match why {
            Leaving::Cancelled => consumer.stopped().set_with(&mut wakeups),
            Leaving::RuntimeGone => {
                let mut running = ShutdownTally::default();
                // A component's queue is closed when the last of its topics has been left.
                if !queue.is_shared_by_lane() && queue.inner().is_closed() {
                    calls = queue.stop(&mut running, &mut wakeups);
                }
                let waiting = cancelled.as_ref().map_or(0, Cancelled::deliveries);
                bus.count_abandoned_early(running.abandoned() + waiting);
                consumer.abort(&mut wakeups);
            }
        }

        drop(state);
        drop(wakeups);
        calls.into_iter().for_each(|calls| calls.report(bus));
        cancelled.into_iter().for_each(|cancelled| cancelled.report(bus));
        unwind::discard(hook);
    }

    /// Forgets that a consumer, now gone, ever published here.
    pub(crate) fn forget(&self, consumer: ConsumerId, queue: QueueId) {
        let mut state = self.state.lock();
        state.registry.forget_publisher(consumer);
        state.waiters.forget(queue);
    }

    /// From now on only handlers and the hook may publish.
    pub(crate) fn begin_drain(&self, wakeups: &mut Wakeups) {
        let mut state = self.state.lock();
        state.bus_state = BusState::Draining;
        state.queues.all().iter().for_each(|it| it.queue().begin_drain(wakeups));
        state.waiters.wake_all(wakeups);
    }

    /// From now on nobody may publish. Gives the retained event, to be dropped outside any lock.
    pub(crate) fn stop(&self, tally: &mut ShutdownTally, wakeups: &mut Wakeups) -> Retained {
        let mut state = self.state.lock();
        // They would have had what handlers have published since, so the drain is not whole.
        tally.add_abandoned(state.lost_at.iter().map(|at| state.published - at).sum());
        state.bus_state = BusState::Stopped;
        state.waiters.wake_all(wakeups);
        std::mem::take(&mut state.retained)
    }

    /// The queues of its consumers, and of cancelled ones that may still be running a call.
    pub(crate) fn queues(&self) -> Vec<Arc<EventQueue>> {
        self.destinations().iter().map(|it| Arc::clone(it.queue())).collect()
    }

    fn destinations(&self) -> Vec<Destination> {
        if let Some(on_lane) = &self.on_lane {
            return vec![on_lane.clone()];
        }
        let state = self.state.lock();
        state.queues.all().iter().cloned().chain(state.registry.departed()).collect()
    }

    /// Each with whether its queue has an event, or it has a call running.
    pub(crate) fn consumers(&self) -> Vec<(ConsumerId, bool)> {
        let of = |it: &Destination| {
            let has_events = it.queue().inner().len() > 0;
            let head = it.queue().inner().lock_head();
            let members = head.members().of(it.address());
            members
                .map(|(_, it)| (it.id(), has_events || it.running_calls() > 0))
                .collect::<Vec<_>>()
        };
        self.destinations().iter().flat_map(of).collect()
    }

    pub(crate) fn has_had_events(&self) -> bool {
        self.state.lock().published > 0
    }

    /// If the running code is a handler, tells cycle detection that it waits for this topic's consumers.
    pub(crate) fn note_wait_for_consumers(&self) -> Vec<Edge> {
        let bus = self.info.bus();
        let Some(own) = bus.caller().queue() else { return Vec::new() };
        let queues: Vec<_> = self.queues().iter().map(|queue| queue.id()).collect();
        bus.waits().wait(own, &queues)
    }

    /// Has shutdown take it that the consumer may publish here, though it has not been seen to.
    pub(crate) fn declare_publisher(&self, consumer: ConsumerId) {
        self.state.lock().registry.declare_publisher(consumer);
    }

    pub(crate) fn add_dead_letter_sender(&self, consumer: ConsumerId) {
        self.state.lock().registry.add_dead_letter_sender(consumer);
    }

    pub(crate) fn dead_letter_senders(&self) -> Vec<ConsumerId> {
        self.state.lock().registry.dead_letter_senders()
    }

    pub(crate) fn seen_or_declared_publishers(&self) -> Vec<ConsumerId> {
        self.state.lock().registry.seen_or_declared_publishers()
    }

    pub(crate) fn publishing_consumers(&self) -> Vec<ConsumerId> {
        self.state.lock().registry.publishers()
    }

    /// It takes each lock briefly, and so does not hold up the traffic.
    pub(crate) fn snapshot(
        &self,
        publishes_to: impl Fn(ConsumerId) -> Vec<String>,
    ) -> TopicSnapshot {
        // Consumers are read first, so that they never seem to have had more than was published.
        let queues = self.destinations();
        let consumers =
            queues.iter().flat_map(|it| it.queue().consumer_snapshots(it.address(), &publishes_to));
        let consumers = consumers.collect();
        let cancelled_running_for =
            queues.iter().filter_map(|it| it.queue().cancelled_running_for(it.address())).max();
        let state = self.state.lock();
        TopicSnapshot {
            name: self.info.name().to_owned(),
            event_type: self.declared.event_type_name(),
            is_weighed: self.declared.is_weighed(),
            published: state.published,
            refused: self.refused.load(Relaxed),
            no_consumers: state.no_consumers,
            cancelled: self.info.cancelled(),
            cancelled_running_for,
            waiting_publishers: state.waiters.len(),
            publisher_wait: state.waiters.total_time(self.info.bus().age_nanos()),
            consumers,
        }
    }

    /// A retained event that has no consumer yet is not a failure.
    #[cold]
    fn accept_unconsumed<T: Event>(
        &self,
        state: &mut State,
        metadata: Metadata,
        draft: &mut Draft<T>,
        deferred: &mut Deferred<T>,
    ) {
        let guard = self.info.bus().epochs().guard(metadata.epoch());
        let (header, event) = draft.take_boxed(metadata);
        let envelope = Envelope::new(header, Some(event), guard);
        state.no_consumers += u64::from(!self.declared.retains());
        deferred.displace(match self.declared.retains() {
            true => Displaced::Superseded(envelope),
            false => Displaced::Unconsumed(envelope),
        });
    }

    #[cold]
    fn hold_up(
        &self,
        state: &mut State,
        blocked: Blocked,
        mut if_full: IfFull<'_>,
        key: Option<u64>,
        wakeups: &mut Wakeups,
    ) -> PublishErrorKind {
        let bus = self.info.bus();
        if let Some(waiter) = if_full.waiter() {
            state.waiters.hold_up(waiter, &blocked, || bus.age_nanos());
        }
        if let IfFull::Wait(waiter, waker) = if_full {
            state.waiters.wait(waiter, bus.caller().queue(), blocked, key, waker, wakeups);
        }
        PublishErrorKind::Full
    }

    #[inline(always)]
    fn stop_waiting_in(
        &self,
        state: &mut State,
        waiter: Option<&mut PublishWaiter>,
        key: Option<u64>,
        wakeups: &mut Wakeups,
    ) {
        if let Some(waiter) = waiter.filter(|waiter| waiter.is_held_up()) {
            state.waiters.leave(waiter, self.info.bus().age_nanos(), wakeups);
        }
        if let Some(hash) = key {
            state.waiters.wake_key(hash, wakeups);
        }
    }
}

impl IfFull<'_> {
    #[inline(always)]
    fn waiter(&mut self) -> Option<&mut PublishWaiter> {
        match self {
            Self::Refuse => None,
            Self::Retry(waiter) | Self::Wait(waiter, _) => Some(waiter),
        }
    }
}

impl State {
    #[inline]
    fn is_open_to(&self, caller: Caller) -> bool {
        match self.bus_state {
            BusState::Running => true,
            BusState::Draining => !caller.is_outside(),
            BusState::Stopped => false,
        }
    }

    #[inline(always)]
    fn count_accepted(&mut self, caller: Caller) {
        self.published += 1;
        if let Caller::Handler { consumer: Some(consumer), .. } = caller {
            self.registry.note_publisher(consumer);
        }
    }

    fn remove(
        &mut self,
        consumer: &ConsumerInfo,
        destination: &Destination,
        why: Leaving,
        wakeups: &mut Wakeups,
    ) {
        if why == Leaving::RuntimeGone && self.bus_state == BusState::Draining {
            self.lost_at.push(self.published);
        }
        let queue = destination.queue();
        self.registry.remove(consumer, destination);
        if !queue.is_shared_by_lane() || self.registry.is_empty() {
            self.queues.remove(queue);
            self.waiters.wake_all(wakeups);
        }
    }
}
