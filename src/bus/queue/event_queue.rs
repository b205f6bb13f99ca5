//! One queue of a bus: a blocking lane's, a consumer's own, or a component's.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::backlog::Backlog;
use super::call::LaneHandler;
use super::column::Column;
use super::dispatcher::Dispatcher;
use super::draft::Draft;
use super::envelope::Envelope;
use super::envelopes::Position;
use super::header::{Address, Header, Metadata};
use super::incoming::Incoming;

use super::key_order::KeyOrder;
use super::limits::Limits;
use super::members::Member;
use super::pauses::Readiness;
use super::reporting::{Abandoned, Displaced};
use crate::bus::consumer_info::ConsumerInfo;
use crate::bus::context::BusContext;
use crate::bus::epoch::{Epoch, EpochGuard};
use crate::bus::event::{AnyEvent, Event};
use crate::bus::id::{ConsumerId, QueueId};
use crate::bus::key::Key;
use crate::bus::leader::{Leadership, Pool};
use crate::bus::lineage::Lineage;
use crate::bus::shutdown_report::ShutdownTally;
use crate::bus::snapshot::{ConsumerSnapshot, QueueSnapshot};
use crate::channel::overflow::Overflow;
use crate::channel::{Buffer, HeadBuffer, Queue, TailGuard, Ticket, TotalWeight, Wakeups};
use crate::metrics::Moment;
use crate::unwind;

pub(crate) type Tail<'a> = TailGuard<'a, Dispatcher>;

/// Who takes a queue's events.
pub(crate) enum Serves {
    /// The thread of a blocking lane, for the consumers of this many topics.
    Lane { topics: usize },
    /// The threads or tasks of one consumer.
    Handler { workers: usize, key_order: Option<KeyOrder> },
    /// The task of a component, for this many topics. Its two queues have one ID, since a wait in one holds
    /// up the other.
    Component { topics: usize, id: QueueId },
    /// A user's own code, whenever it likes.
    Stream,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Lane,
    Handler,
    Stream,
}

pub(crate) struct EventQueue {
    id: QueueId,
    kind: Kind,
    has_several_topics: bool,
    bus: Arc<BusContext>,
    pool: Option<Arc<Pool>>,
    queue: Queue<Dispatcher>,
}

impl EventQueue {
    pub(crate) fn new(
        bus: Arc<BusContext>,
        serves: Serves,
        columns: Vec<Column>,
        limits: Limits,
    ) -> Arc<Self> {
        let id = if let Serves::Component { id, .. } = serves { id } else { QueueId::fresh() };
        let (kind, topics, workers, key_order) = match serves {
            Serves::Lane { topics } => (Kind::Lane, topics, Some(1), None),
            Serves::Handler { workers, key_order } => (Kind::Handler, 1, Some(workers), key_order),
            Serves::Component { topics, .. } => (Kind::Handler, topics, Some(1), None),
            Serves::Stream => (Kind::Stream, 1, None, None),
        };

        let head = Dispatcher::new(Backlog::new(&columns, key_order), topics, workers);
        let queue = Queue::new(limits.capacity(), limits.overflow(), head, Incoming::new(&columns));
        Arc::new(Self {
            id,
            kind,
            has_several_topics: topics > 1,
            bus,
            pool: (workers > Some(1)).then(Arc::default),
            queue: queue.with_max_weight(limits.max_weight()),
        })
    }

    #[inline]
    pub(crate) fn id(&self) -> QueueId {
        self.id
    }

    pub(crate) fn bus(&self) -> &BusContext {
        &self.bus
    }

    #[inline]
    pub(crate) fn inner(&self) -> &Queue<Dispatcher> {
        &self.queue
    }

    pub(crate) fn is_shared_by_lane(&self) -> bool {
        self.kind == Kind::Lane
    }

    pub(crate) fn has_several_topics(&self) -> bool {
        self.has_several_topics
    }

    /// Brings any new events to the head, and says whether there is one. It never waits.
    pub(crate) fn refill(&self) -> bool {
        matches!(self.queue.poll_item(&mut Ticket::default(), None), Poll::Ready(Some(_)))
    }

    /// For a new worker.
    #[inline]
    pub(crate) fn leadership(&self) -> Leadership {
        Leadership::new(self.pool.clone())
    }

    /// Whether an event can go in without waiting: there is room, or it replaces a waiting one. If
    /// that one's call begins first, the room that it leaves will do, except at capacity 0.
    #[inline(always)]
    pub(crate) fn admits<T>(&self, tail: &mut Tail<'_>, draft: &Draft<T>, ticket: &Ticket) -> bool {
        let weight = draft.weight();
        tail.has_room(ticket, weight)
            || draft.key().is_some_and(|key| self.replaces(tail, key, weight))
    }

    #[inline(never)]
    fn replaces(&self, tail: &mut Tail<'_>, key: &Key, weight: usize) -> bool {
        let (position, bound) = (tail.buffer().keys().find(key), tail.weight_bound());
        let fits = |at| tail.with_head(|head, tail| head.fits_in_place_of(tail, at, weight, bound));
        self.queue.capacity() > 0 && position.and_then(fits) == Some(true)
    }

    /// What the waiting event weighs that one with this key would replace, if there is one.
    pub(crate) fn replaced_weight(&self, tail: &mut Tail<'_>, key: Option<&Key>) -> TotalWeight {
        let position = key.and_then(|key| tail.buffer().keys().find(key));
        let weigh = |at| tail.with_head(|head, tail| head.weight_at(tail, at));
        position.filter(|_| self.queue.capacity() > 0).and_then(weigh).unwrap_or(0)
    }

    /// Adds an event, and gives `displace` any that it pushes out. That may be the event itself.
    #[inline(always)]
    pub(crate) fn push<T: Event>(
        &self,
        tail: &mut Tail<'_>,
        metadata: Metadata,
        draft: &mut Draft<T>,
        mut displace: impl FnMut(Displaced),
    ) {
        let coalesces = draft.key().is_some();
        let same_key = draft.key().and_then(|key| tail.buffer().keys().find(key));
        let (weight, lineage) = (draft.weight(), metadata.lineage());
        if let Some(position) = same_key
            && weight > 0
            && !self.make_room_to_replace(tail, position, (weight, lineage), &mut displace)
        {
            return displace(self.reject(tail, draft.take_boxed(metadata)));
        }
        if let Some(replaced) = same_key.and_then(|at| self.coalesce(tail, metadata, draft, at)) {
            return displace(replaced);
        }
        if tail.may_have_to_drop(weight)
            && !tail.make_room(
                weight,
                #[inline(always)]
                |head, wakeups| head.evict_for(lineage, wakeups).map(&mut displace).is_some(),
            )
        {
            return displace(self.reject(tail, draft.take_boxed(metadata)));
        }
        if coalesces {
            Self::index_next(tail, metadata.address(), draft.key_mut(), same_key);
        }
        tail.push(
            #[inline(always)]
            |incoming| {
                incoming
                    .envelopes_mut()
                    .push(metadata, draft.take(), coalesces, |epoch| self.guard(epoch));
            },
        );
    }

    /// Applies a policy that drops to an event which is heavier than the one that it would replace. It is
    /// false if the new event is the one to drop.
    #[inline(never)]
    fn make_room_to_replace(
        &self,
        tail: &mut Tail<'_>,
        position: Position,
        (weight, lineage): (usize, Lineage),
        displace: &mut dyn FnMut(Displaced),
    ) -> bool {
        let (overflow, bound) = (self.queue.overflow(), tail.weight_bound());
        overflow == Overflow::Wait
            || tail.with_head_and_wakeups(|head, tail, wakeups| {
                while head.fits_in_place_of(tail, position, weight, bound) == Some(false) {
                    head.refill(tail);
                    let evict = || head.evict_for(lineage, wakeups);
                    let Some(evicted) = (overflow == Overflow::DropOldest).then(evict).flatten()
                    else {
                        return false;
                    };
                    displace(evicted);
                }
                true
            })
    }

    /// Has the event replace the one at `position`, unless that has left.
    #[inline(never)]
    fn coalesce<T: Event>(
        &self,
        tail: &mut Tail<'_>,
        metadata: Metadata,
        draft: &mut Draft<T>,
        position: Position,
    ) -> Option<Displaced> {
        tail.with_head(|head, tail| {
            let newer = head.has(tail, position).then(|| draft.take_boxed(metadata))?;
            let (replaced, moved_to) =
                head.coalesce(tail.envelopes_mut(), position, newer, |epoch| self.guard(epoch));
            if let Some(moved_to) = moved_to {
                tail.keys_mut().insert(draft.key_mut(), moved_to, Some(position));
            }
            Some(replaced)
        })
    }

    /// Lists the key of the event that is about to be pushed.
    #[inline(never)]
    fn index_next(
        tail: &mut Tail<'_>,
        topic: Address,
        key: &mut Option<Key>,
        outdated: Option<Position>,
    ) {
        if tail.buffer().keys().is_due_for_sweep() {
            Self::sweep_keys(tail);
        }
        let (envelopes, keys) = tail.buffer_mut().parts();
        keys.insert(key, envelopes.end(topic), outdated);
    }

    fn sweep_keys(tail: &mut Tail<'_>) {
        let swept = tail.with_head(|head, tail| {
            let (newest, keys) = tail.parts();
            keys.sweep(|position| head.backlog().header_at(newest, position).is_some())
        });
        tail.wakeups().discard_value(swept);
    }

    #[inline(never)]
    fn reject(&self, tail: &mut Tail<'_>, (header, event): (Header, Box<AnyEvent>)) -> Displaced {
        let guard = self.guard(header.epoch());
        tail.with_head(|head, _| head.count_dropped(Envelope::new(header, Some(event), guard)))
    }

    /// Nobody waits for a stream, so its events keep no epoch from being over.
    #[inline]
    pub(crate) fn guard(&self, epoch: Epoch) -> Option<EpochGuard> {
        (self.kind != Kind::Stream).then(|| self.bus.epochs().guard(epoch)).flatten()
    }

    pub(crate) fn add(&self, member: Member, replay: Option<Envelope>, wakeups: &mut Wakeups) {
        self.queue.lock_tail(wakeups).with_head(|head, _| head.add(member, replay));
    }

    pub(crate) fn set_paused(
        &self,
        consumer: (Address, ConsumerId),
        is_paused: bool,
        wakeups: &mut Wakeups,
    ) {
        let (now, mut tail) = (self.bus.clock().now(), self.queue.lock_tail(wakeups));
        if !tail.is_closed() {
            tail.with_head_and_wakeups(|head, _, wakeups| {
                head.set_paused(consumer, is_paused, now, wakeups)
            });
        }
    }

    /// Waits until `look` gives something. It looks again whenever a pause may have ceased to matter.
    pub(crate) async fn watch_pauses<R>(&self, look: impl Fn(&Dispatcher) -> Option<R>) -> R {
        let mut waiter = PauseWaiter { queue: self, ticket: Ticket::default() };
        poll_fn(|cx| {
            let mut wakeups = Wakeups::default();
            let mut head = self.queue.lock_head();
            look(&head).map(Poll::Ready).unwrap_or_else(|| {
                head.pause_waiters().wait(&mut waiter.ticket, cx.waker(), &mut wakeups);
                Poll::Pending
            })
        })
        .await
    }

    /// Gives the consumer's readiness once that is anything but paused.
    pub(crate) async fn wait_until_unpaused(&self, consumer: &ConsumerInfo) -> Readiness {
        self.watch_pauses(|head| {
            Some(head.readiness_of(consumer)).filter(|&it| it != Readiness::Paused)
        })
        .await
    }

    pub(crate) fn begin_drain(&self, wakeups: &mut Wakeups) {
        self.queue
            .lock_tail(wakeups)
            .with_head_and_wakeups(|head, _, wakeups| head.begin_drain(wakeups));
    }

    /// Gives up on the consumer's deliveries that have not begun, and closes a queue that is left with no use.
    /// `None` if it has been removed already.
    pub(crate) fn cancel(
        &self,
        consumer: (Address, ConsumerId),
        wakeups: &mut Wakeups,
    ) -> Option<Cancelled> {
        let mut tail = self.queue.lock_tail(wakeups);
        // After a stop it stays a member, so that a last scrape has every series.
        let keep_series = tail.is_closed();
        let (cancelled, has_members) = tail.with_head_and_wakeups(|head, tail, wakeups| {
            let cancelled = head.cancel(tail.envelopes_mut(), consumer, keep_series, wakeups);
            (cancelled, head.members().iter().any(|member| !member.is_cancelled()))
        });
        if self.kind != Kind::Lane && !has_members {
            tail.close();
        }
        let (abandoned, deliveries, handler) = cancelled?;
        // Other events may get the positions of those that were taken.
        Self::sweep_keys(&mut tail);
        Some(Cancelled { abandoned, deliveries, handler, is_removed: !keep_series })
    }

    /// Closes it. A stream keeps what it holds; all else is abandoned, running calls too.
    pub(crate) fn stop(
        &self,
        tally: &mut ShutdownTally,
        wakeups: &mut Wakeups,
    ) -> Option<Abandoned> {
        let mut tail = self.queue.lock_tail(wakeups);
        tail.close();
        if self.kind == Kind::Stream {
            tally.add_unread(tail.with_head(|head, tail| head.len() + tail.len()));
            return None;
        }
        let abandoned = tail.with_head(|head, tail| head.abandon_all(tail.envelopes_mut(), tally));
        drop(tail);
        // Only now, or a call could end by it and be missing from the tally.
        let head = self.queue.lock_head();
        head.members().iter().for_each(|member| member.consumer().abort(wakeups));
        Some(abandoned)
    }

    pub(crate) fn snapshot(&self) -> QueueSnapshot {
        let (capacity, overflow) = (self.queue.capacity(), self.queue.overflow());
        let (depth, weight, bound) = self.queue.fill();
        let weight = usize::try_from(weight).unwrap_or(usize::MAX);
        QueueSnapshot { depth, capacity, weight, max_weight: bound.max(), overflow }
    }

    pub(crate) fn consumer_snapshots(
        &self,
        topic: Address,
        publishes_to: impl Fn(ConsumerId) -> Vec<String>,
    ) -> Vec<ConsumerSnapshot> {
        let own_queue = (self.kind != Kind::Lane).then(|| self.snapshot());
        let head = self.queue.lock_head();
        let read = |(_, member): (_, &Member)| {
            let calls = head.calls().filter(|(caller, _)| caller.id() == member.id());
            let mut snapshot = ConsumerSnapshot::new(member.consumer(), member.tally());
            snapshot.queue = own_queue;
            snapshot.running_calls = member.running_calls();
            snapshot.running_for =
                self.age_of_oldest(calls.filter_map(|(.., began)| member.running_since(began)));
            snapshot.publishes_to = publishes_to(member.id());
            snapshot
        };
        head.members().of(topic).map(read).collect()
    }

    /// The age of the oldest call that a cancelled consumer of the topic is still running.
    pub(crate) fn cancelled_running_for(&self, topic: Address) -> Option<Duration> {
        let head = self.queue.lock_head();
        let calls =
            head.calls().filter(|(member, _)| member.address() == topic && member.is_cancelled());
        self.age_of_oldest(calls.map(|(.., began)| began))
    }

    /// If it keeps publishers waiting, the consumer of its oldest running call, with that call's age.
    /// With no call running, it is one that is paused, or else the first, such as a stream that is not
    /// being read.
    pub(crate) fn culprit(&self, weight: usize) -> Option<(Arc<ConsumerInfo>, Option<Duration>)> {
        if self.queue.lock_tail(&mut Wakeups::default()).has_room(Ticket::NONE, weight) {
            return None;
        }
        let head = self.queue.lock_head();
        let (member, began) = match head.calls().min_by_key(|&(.., began)| began) {
            Some((member, began)) => (member, Some(began)),
            None => (head.members().iter().min_by_key(|it| !it.consumer().is_paused())?, None),
        };
        Some((Arc::clone(member.consumer()), self.age_of_oldest(began)))
    }

    fn age_of_oldest(&self, calls: impl IntoIterator<Item = Moment>) -> Option<Duration> {
        calls.into_iter().min().map(|began| self.bus.clock().since(began))
    }
}

struct PauseWaiter<'a> {
    queue: &'a EventQueue,
    ticket: Ticket,
}

impl Drop for PauseWaiter<'_> {
    fn drop(&mut self) {
        if self.ticket.is_issued() {
            let mut wakeups = Wakeups::default();
            self.queue.inner().lock_head().pause_waiters().leave(&mut self.ticket, &mut wakeups);
        }
    }
}

/// What a cancel has taken from a queue.
pub(crate) struct Cancelled {
    abandoned: Abandoned,
    deliveries: u64,
    handler: Option<LaneHandler>,
    is_removed: bool,
}

impl Cancelled {
    pub(crate) fn deliveries(&self) -> u64 {
        self.deliveries
    }

    /// False if the bus had stopped, and the consumer is kept for its series.
    pub(crate) fn is_removed(&self) -> bool {
        self.is_removed
    }

    /// For after the unlock.
    pub(crate) fn report(self, bus: &BusContext) {
        self.abandoned.report(bus);
        unwind::discard(self.handler);
    }
}
