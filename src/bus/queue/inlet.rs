//! Where publishers meet the queues of a blocking lane, or of one topic of a concurrent lane.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::task::Waker;

use crossbeam_utils::CachePadded;

use super::express::Pass;
use super::feed::Feed;
use super::outlet::{Queue, Serves};
use super::port::Port;
use super::{Address, Deferred, Remains};
use crate::bus::epoch::Epoch;
use crate::bus::id::QueueId;
use crate::bus::key::KeyId;
use crate::bus::lane::Overflow;
use crate::bus::parts::{Commons, TopicInfo};
use crate::bus::snapshot::BusState;
use crate::channel::{WaitList, Wakeups, lock_patiently};
use crate::sync::{Mutex, MutexGuard};

pub(in crate::bus) struct Inlet {
    pub(in crate::bus) commons: Arc<Commons>,
    pub(super) gate: CachePadded<Mutex<Gate>>,
}

// The first three are all that most publishes touch, so they are kept together.
#[repr(C)]
pub(super) struct Gate {
    /// False only if no worker is asleep.
    pub(super) has_sleepers: bool,
    /// Sorted by queue.
    pub(super) feeds: Vec<Feed>,
    pub(super) pass: Pass,
    /// One for each topic.
    pub(super) ports: Vec<Port>,
    pub(super) state: BusState,
    /// Publishers that wait for room. One that is called has a place kept in every queue.
    pub(super) line: WaitList,
    /// Waiting handlers, which must look for a cycle again if the queue in their way changes.
    pub(super) recheck: Vec<Waker>,
    /// Waiting publishers by coalescing key. Once one gets in, the others need no room.
    pub(super) same_key: HashMap<KeyId, Vec<Waker>>,
    /// The queues of cancelled consumers, whose last calls may still be running.
    pub(super) departed: Vec<Weak<Queue>>,
}

impl Gate {
    #[inline]
    pub(super) fn find_feed(&self, queue: QueueId) -> Result<usize, usize> {
        self.feeds.binary_search_by_key(&queue, |feed| feed.queue_id)
    }

    /// The queues that make publishers wait.
    pub(super) fn lossless_feeds(&self) -> impl Iterator<Item = &Feed> {
        self.feeds.iter().filter(|feed| feed.queue.overflow == Overflow::Wait)
    }

    /// Calls the publishers that there is room for, and watches the queues that hold up the rest.
    pub(super) fn call_publishers(&mut self, wakeups: &mut Wakeups) {
        if !self.line.has_uncalled() {
            return;
        }
        let mut room = usize::MAX;
        for feed in self.lossless_feeds() {
            let mut outlet = feed.queue.lock();
            let room_here = feed.room(&outlet);
            outlet.books.watched |= room_here < self.line.len();
            room = room.min(room_here);
            if room <= self.line.called() {
                break;
            }
        }
        self.pass.revoke();
        self.line.call(room, wakeups);
    }

    /// For when room has been made, or a claim to it given up.
    pub(super) fn room_changed(&mut self, wakeups: &mut Wakeups) {
        self.call_publishers(wakeups);
        self.wake_to_recheck(wakeups);
    }

    fn wake_to_recheck(&mut self, wakeups: &mut Wakeups) {
        self.recheck.drain(..).for_each(|waker| wakeups.push(waker));
    }

    pub(super) fn wake_same_key(&mut self, key: Option<KeyId>, wakeups: &mut Wakeups) {
        let waiting = key.and_then(|key| self.same_key.remove(&key));
        waiting.into_iter().flatten().for_each(|waker| wakeups.push(waker));
    }

    /// For when the queues or the state have changed: every publisher must look again.
    pub(super) fn reconsider(&mut self, wakeups: &mut Wakeups) {
        self.pass.revoke();
        self.wake_to_recheck(wakeups);
        self.line.wake_all(wakeups);
    }
}

impl Inlet {
    /// A blocking lane's inlet has its one queue from the start.
    pub(in crate::bus) fn new(
        commons: Arc<Commons>,
        topics: &[(Arc<TopicInfo>, Address)],
        lane_queue: Option<Arc<Queue>>,
    ) -> Arc<Self> {
        let gate = Gate {
            pass: Pass::default(),
            has_sleepers: false,
            feeds: lane_queue.map(Feed::new).into_iter().collect(),
            ports: topics
                .iter()
                .map(|(topic, address)| Port::new(Arc::clone(topic), *address))
                .collect(),
            state: BusState::Running,
            line: WaitList::default(),
            recheck: Vec::new(),
            same_key: HashMap::new(),
            departed: Vec::new(),
        };
        let gate = CachePadded::new(Mutex::new(gate));
        Arc::new(Self { commons, gate })
    }

    #[inline]
    pub(super) fn lock(&self) -> MutexGuard<'_, Gate> {
        let mut gate = lock_patiently(&self.gate);
        gate.book_pass();
        gate
    }

    /// The epoch that queues keep open while they are idle, which spares their next event the long
    /// way in. Whoever changes this must then call [`Self::close_finished_epochs`].
    #[inline]
    pub(super) fn standing_epoch(&self, gate: &Gate) -> Option<Epoch> {
        (gate.state == BusState::Running).then(|| self.commons.epochs.current())
    }

    pub(in crate::bus) fn close_finished_epochs(&self) {
        let mut deferred = Deferred::default();
        let gate = &mut *self.lock();
        gate.pass.revoke();
        let standing = self.standing_epoch(gate);
        for feed in &mut gate.feeds {
            let queue = Arc::clone(&feed.queue);
            feed.settle(&mut queue.lock(), standing, &mut deferred);
        }
    }

    /// From now on only handlers and the hook may publish.
    pub(in crate::bus) fn begin_drain(&self, wakeups: &mut Wakeups) {
        let mut gate = self.lock();
        gate.state = BusState::Draining;
        gate.reconsider(wakeups);
    }

    /// From now on nobody may publish. Streams keep what they hold; all else is abandoned.
    pub(in crate::bus) fn stop(&self, remains: &mut Remains, deferred: &mut Deferred) {
        let gate = &mut *self.lock();
        gate.state = BusState::Stopped;
        gate.reconsider(&mut deferred.wakeups);
        for feed in &mut gate.feeds {
            let queue = Arc::clone(&feed.queue);
            let mut outlet = queue.lock();
            feed.absorb(&mut outlet);
            outlet.books.closed = true;
            match queue.serves {
                Serves::Stream => remains.unread += feed.depth(&outlet) as u64,
                _ => outlet.abandon(remains, deferred),
            }
            feed.sleepers.wake(usize::MAX, &mut deferred.wakeups);
        }
        for queue in gate.departed.drain(..).filter_map(|queue| queue.upgrade()) {
            if queue.serves != Serves::Stream {
                queue.lock().abandon(remains, deferred);
            }
            deferred.discard(queue);
        }
        for retained in gate.ports.iter_mut().filter_map(|port| port.retained.take()) {
            deferred.discard(retained);
        }
    }
}
