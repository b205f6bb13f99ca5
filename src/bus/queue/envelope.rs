//! An event on its way through a queue: a draft, then an envelope, then a parcel.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use super::Deferred;
use crate::bus::caller::as_hook;
use crate::bus::epoch::Epoch;
use crate::bus::failure::{Failure, FailureKind};
use crate::bus::id::PublisherId;
use crate::bus::key::{Key, KeyId};
use crate::bus::parts::{ConsumerInfo, TopicInfo};
use crate::bus::receipt::Promise;
use crate::error::HandlerError;
use crate::unwind;

/// A topic numbers its consumers as they register, and never uses a number twice. So "the
/// consumers that it had then" is a range of numbers.
pub(super) type SeatNumber = u64;

/// What only some events need, out of line so that the others do not pay for it.
#[derive(Default)]
pub(in crate::bus) struct Extras {
    pub(in crate::bus) key: Option<Key>,
    pub(in crate::bus) promise: Option<Promise>,
    pub(in crate::bus) span: Option<tracing::Span>,
    pub(in crate::bus) from_hook: bool,
    /// A retained event, replayed for the newest of its audience alone.
    pub(in crate::bus) replay: bool,
}

impl Extras {
    pub(super) fn is_withdrawn(&self) -> bool {
        self.promise.as_ref().is_some_and(Promise::is_withdrawn)
    }

    pub(in crate::bus) fn is_empty(&self) -> bool {
        matches!(
            self,
            Self { key: None, promise: None, span: None, from_hook: false, replay: false }
        )
    }
}

/// An event that is being published. Acceptance empties it.
pub(in crate::bus) struct Draft<T> {
    pub(in crate::bus) event: Option<T>,
    pub(in crate::bus) extras: Option<Arc<Extras>>,
}

impl<T> Draft<T> {
    #[inline]
    pub(in crate::bus) fn new(event: T) -> Self {
        Self { event: Some(event), extras: None }
    }

    #[inline]
    pub(in crate::bus) fn event(&self) -> &T {
        self.event.as_ref().expect("not yet accepted")
    }

    pub(super) fn key(&self) -> Option<KeyId> {
        key_of(&self.extras)
    }
}

/// A caller's events while they are being published. What is left goes back on drop.
pub(in crate::bus) struct Batch<'a, T> {
    pub(in crate::bus) first: Draft<T>,
    pub(in crate::bus) rest: VecDeque<T>,
    home: &'a mut Vec<T>,
}

impl<'a, T> Batch<'a, T> {
    pub(in crate::bus) fn new(home: &'a mut Vec<T>) -> Self {
        let first = Draft { event: None, extras: None };
        let rest = mem::take(home).into();
        Self { first, rest, home }
    }
}

impl<T> Drop for Batch<'_, T> {
    fn drop(&mut self) {
        if let Some(event) = self.first.event.take() {
            self.rest.push_front(event);
        }
        *self.home = mem::take(&mut self.rest).into();
    }
}

/// A waiting event.
pub(super) struct Envelope<T> {
    pub(super) event: T,
    pub(super) label: Label,
}

impl<T> Envelope<T> {
    #[inline]
    pub(super) fn into_parcel(self) -> Parcel<T> {
        self.label.into_parcel(Some(self.event))
    }
}

/// What a queue knows of a waiting event. Neighbours share one, unless they have extras.
#[derive(Clone, Default)]
pub(in crate::bus) struct Label {
    pub(super) table: usize,
    pub(super) epoch: Epoch,
    pub(super) publisher: Option<PublisherId>,
    /// It is for the seats below this number.
    pub(super) audience: SeatNumber,
    pub(super) extras: Option<Arc<Extras>>,
}

impl Label {
    #[inline]
    pub(super) fn key(&self) -> Option<KeyId> {
        key_of(&self.extras)
    }

    #[inline]
    pub(super) fn into_parcel<T>(self, event: Option<T>) -> Parcel<T> {
        let owed = match &self.extras {
            Some(extras) if extras.replay => self.audience - 1..self.audience,
            _ => 0..self.audience,
        };
        Parcel { event, epoch: self.epoch, owed, extras: self.extras }
    }
}

impl PartialEq for Label {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        let identity = |Self { table, epoch, publisher, audience, extras }: &Self| {
            (*table, *epoch, *publisher, *audience, extras.as_ref().map(Arc::as_ptr))
        };
        identity(self) == identity(other)
    }
}

#[inline]
fn key_of(extras: &Option<Arc<Extras>>) -> Option<KeyId> {
    extras.as_ref()?.key.as_ref().map(Key::id)
}

/// An event that has left the line, with what it takes to report it.
pub(super) struct Parcel<T> {
    /// Missing only if there is no hook to see it, or if cloning it panicked.
    pub(super) event: Option<T>,
    pub(super) epoch: Epoch,
    /// The seats whose delivery has not ended.
    pub(super) owed: Range<SeatNumber>,
    pub(super) extras: Option<Arc<Extras>>,
}

impl<T: Clone + Send + Sync + 'static> Parcel<T> {
    /// Tells the receipt, the log and the hook.
    pub(super) fn report(
        &self,
        kind: FailureKind,
        topic: &TopicInfo,
        consumer: Option<&ConsumerInfo>,
        error: Option<&HandlerError>,
    ) {
        let extras = self.extras.as_deref();
        if let Some(promise) = extras.and_then(|extras| extras.promise.as_ref()) {
            promise.fail(kind, error);
        }
        let event = self.event.as_ref().map(|event| event as _);
        let failure = Failure { kind, topic, consumer, error, event };
        failure.report(self.epoch, extras.is_some_and(|extras| extras.from_hook));
    }
}

/// A consumer, with its seat.
#[derive(Clone)]
pub(super) struct Member {
    pub(super) seat: SeatNumber,
    pub(super) consumer: Arc<ConsumerInfo>,
}

impl Member {
    /// How many of `parcels` are owed to it.
    pub(super) fn share_of<T>(&self, parcels: &[Parcel<T>]) -> u64 {
        parcels.iter().filter(|parcel| parcel.owed.contains(&self.seat)).count() as u64
    }
}

/// Once the locks are gone, reports each parcel to each of `members` that it is owed to.
pub(super) fn report_later<T: Clone + Send + Sync + 'static>(
    kind: FailureKind,
    topic: &Arc<TopicInfo>,
    members: Vec<Member>,
    parcels: Vec<Parcel<T>>,
    deferred: &mut Deferred,
) {
    let Some(oldest) = parcels.iter().map(|parcel| parcel.epoch).min() else {
        return;
    };
    deferred.release(topic.commons.epochs.hold(oldest));
    let topic = Arc::clone(topic);
    deferred.later(move || {
        for parcel in parcels {
            if kind == FailureKind::NoConsumers {
                parcel.report(kind, &topic, None, None);
            }
            for member in members.iter().filter(|member| parcel.owed.contains(&member.seat)) {
                parcel.report(kind, &topic, Some(&member.consumer), None);
            }
            // This job holds up a flush, so the event's `Drop` must not wait for one.
            as_hook(topic.commons.id, parcel.epoch, || unwind::discard(parcel));
        }
    });
}
