//! Reads an inlet and its queues without holding up their traffic: each lock is taken briefly, for
//! one queue at a time.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::feed::Feed;
use super::inlet::Inlet;
use super::outlet::{Queue, Serves};
use super::shelf::Shelf;
use super::table::{Address, Seat};
use crate::bus::id::ConsumerId;
use crate::bus::parts::{ConsumerInfo, ConsumerKind};
use crate::bus::snapshot::{ConsumerSnapshot, QueueSnapshot, TopicSnapshot};
use crate::bus::topic::Event;
use crate::metrics::Tally;

/// A consumer's books at one moment.
pub(in crate::bus) struct SeatReading {
    consumer: Arc<ConsumerInfo>,
    tally: Tally,
    running_calls: usize,
    running_for: Option<Duration>,
}

impl<T: Event> Shelf<T> {
    pub(super) fn read_seats(&self, table: usize) -> Vec<SeatReading> {
        let clock = &self.tables[table].topic.commons.clock;
        let read = |seat: &Seat<T>| {
            let calls = (self.taken_for(table))
                .filter(|taken| taken.is_calling(seat.member.seat))
                .filter_map(|taken| taken.calling_since);
            SeatReading {
                consumer: Arc::clone(&seat.member.consumer),
                tally: seat.tally.with(seat.brief_calls, clock),
                running_calls: calls.clone().count(),
                running_for: calls.min().map(|began| clock.since(began)),
            }
        };
        self.tables[table].seats.iter().map(read).collect()
    }

    /// The consumer of the oldest running call, cancelled or not. With no call running, as for a
    /// stream that is not being read, it is the first consumer.
    pub(super) fn find_culprit(&self) -> Option<Culprit> {
        let calls = self.taken.iter().flatten().filter(|taken| taken.calling_since.is_some());
        let oldest = calls.min_by_key(|taken| taken.calling_since);
        let (table, member) = match oldest {
            Some(taken) => {
                let table = &self.tables[taken.table];
                let mut members =
                    table.seats.iter().map(|seat| &seat.member).chain(&taken.unseated);
                (table, members.find(|member| taken.is_calling(member.seat))?)
            }
            None => {
                self.tables.iter().find_map(|table| Some((table, &table.seats.first()?.member)))?
            }
        };
        let began = oldest.and_then(|taken| taken.calling_since);
        Some(Culprit {
            consumer: member.consumer.name.clone(),
            topic: table.topic.name.clone(),
            running_for: began.map(|began| table.topic.commons.clock.since(began)),
        })
    }
}

impl SeatReading {
    fn into_snapshot(self, queue: Option<QueueSnapshot>) -> ConsumerSnapshot {
        ConsumerSnapshot {
            name: self.consumer.name.clone(),
            is_stream: self.consumer.kind == ConsumerKind::Stream,
            queue,
            counts: self.tally.counts,
            retries: self.consumer.retries.load(Relaxed),
            running_calls: self.running_calls,
            running_for: self.running_for,
            publishes_to: Vec::new(),
            id: self.consumer.id,
            durations: self.tally.durations,
        }
    }
}

/// A consumer that keeps a publisher waiting.
pub(in crate::bus) struct Culprit {
    pub(in crate::bus) consumer: String,
    pub(in crate::bus) topic: String,
    pub(in crate::bus) running_for: Option<Duration>,
}

impl Inlet {
    /// `None` once the queue's consumer has left.
    pub(in crate::bus) fn read_queue(&self, queue: &Queue) -> Option<QueueSnapshot> {
        let gate = self.lock();
        let feed = &gate.feeds[gate.find_feed(queue.id).ok()?];
        Some(QueueSnapshot {
            depth: feed.depth(&queue.lock()),
            capacity: queue.capacity,
            overflow: queue.overflow,
        })
    }

    /// The topic, and the consumers that have published to it.
    pub(in crate::bus) fn read_topic(
        &self,
        index: usize,
        event_type: &'static str,
    ) -> (TopicSnapshot, Vec<ConsumerId>) {
        let address = self.lock().ports[index].address;
        // Consumers are read first, so that they never seem to have had more than was published.
        let consumers = self.read_consumers(address);
        let cancelled_running_for = self.oldest_cancelled_call(address);
        let gate = self.lock();
        let port = &gate.ports[index];
        let topic = TopicSnapshot {
            name: port.topic.name.clone(),
            event_type,
            published: port.accepted,
            refused: port.topic.refused.load(Relaxed),
            no_consumers: port.unconsumed,
            cancelled: port.topic.cancelled.lock().clone(),
            cancelled_running_for,
            waiting_publishers: port.waiting.publishers,
            publisher_wait: port.waiting.total(self.commons.age_nanos()),
            consumers,
        };
        (topic, port.publishing_consumers.iter().copied().collect())
    }

    fn read_consumers(&self, Address { shelf, table }: Address) -> Vec<ConsumerSnapshot> {
        let queues: Vec<_> = self.lock().feeds.iter().map(|feed| Arc::clone(&feed.queue)).collect();
        let mut consumers: Vec<ConsumerSnapshot> = Vec::new();
        for queue in queues {
            let own_queue = match queue.serves {
                Serves::Lane => None,
                _ => self.read_queue(&queue),
            };
            let seats = queue.lock().shelves[shelf].read(table);
            consumers.extend(seats.into_iter().map(|seat| seat.into_snapshot(own_queue)));
        }
        consumers
    }

    fn oldest_cancelled_call(&self, Address { shelf, table }: Address) -> Option<Duration> {
        let gate = self.lock();
        let lane =
            gate.feeds.first().map(|feed| &feed.queue).filter(|queue| queue.serves == Serves::Lane);
        let queues: Vec<_> =
            gate.departed.iter().filter_map(Weak::upgrade).chain(lane.cloned()).collect();
        drop(gate);
        let calls =
            queues.iter().filter_map(|queue| queue.lock().shelves[shelf].cancelled_call(table));
        calls.min().map(|began| self.commons.clock.since(began))
    }

    /// For each full queue, the consumer whose call has run longest.
    pub(in crate::bus) fn culprits(&self) -> Vec<Culprit> {
        let gate = self.lock();
        let blame = |feed: &Feed| {
            let outlet = feed.queue.lock();
            if feed.room(&outlet) > gate.line.called() {
                return None;
            }
            let culprits = outlet.shelves.iter().filter_map(|shelf| shelf.culprit());
            culprits.max_by_key(|culprit| culprit.running_for)
        };
        gate.lossless_feeds().filter_map(blame).collect()
    }
}
