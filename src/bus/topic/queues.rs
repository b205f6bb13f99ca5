//! The queues that one topic publishes to.

use std::any::Any;
use std::hint::cold_path;
use std::iter::repeat_n;
use std::mem::{self, ManuallyDrop};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use smallvec::SmallVec;

use super::admission::{Admission, Refusal};
use super::draft::Draft;
use crate::bus::event::{CHECKED, Event};
use crate::bus::key::Key;
use crate::bus::queue::event_queue::EventQueue;
use crate::bus::queue::header::Metadata;
use crate::bus::queue::reporting::Displaced;
use crate::bus::topic_info::TopicInfo;
use crate::channel::Wakeups;

/// What a publish finds under the topic's lock, and must deal with after it.
pub(crate) struct Deferred<T> {
    wakeups: Wakeups,
    /// `ManuallyDrop`, so that dropping none is a single comparison.
    events: ManuallyDrop<Option<Events<T>>>,
}

struct Events<T> {
    displaced: SmallVec<[Displaced; 1]>,
    /// The event's clones. Some are left if the next one panics.
    clones: Vec<T>,
    /// Clones of its coalescing key, and then those that the queues gave for them.
    keys: Vec<Option<Key>>,
}

impl<T> Deferred<T> {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self { wakeups: Wakeups::default(), events: ManuallyDrop::new(None) }
    }

    #[inline(always)]
    pub(crate) fn wakeups(&mut self) -> &mut Wakeups {
        &mut self.wakeups
    }

    pub(crate) fn displace(&mut self, displaced: Displaced) {
        Events::of(&mut self.events).displaced.push(displaced);
    }

    /// It wakes first, so that a slow hook delays nobody.
    #[inline(always)]
    pub(crate) fn finish(&mut self, topic: &TopicInfo) {
        self.wakeups.wake_now();
        if self.events.is_some() {
            self.report(topic);
        }
    }

    #[inline(never)]
    fn report(&mut self, topic: &TopicInfo) {
        let displaced = self.events.iter_mut().flat_map(|events| &mut events.displaced);
        displaced.for_each(|displaced| displaced.report(topic));
    }
}

impl<T> Drop for Deferred<T> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.events.is_some() {
            cold_path();
            *self.events = None;
        }
    }
}

impl<T> Events<T> {
    fn of(events: &mut Option<Self>) -> &mut Self {
        events.get_or_insert_with(|| Self {
            displaced: SmallVec::new(),
            clones: Vec::new(),
            keys: Vec::new(),
        })
    }

    /// A panic in the event's `Clone` is the caller's.
    #[inline(never)]
    fn copy(&mut self, draft: &Draft<T>, copies: usize, spare: &mut Option<Box<dyn Any + Send>>)
    where
        T: Event,
    {
        swap_with_spare(&mut self.clones, spare);
        (0..copies).for_each(|_| self.clones.push(draft.event().clone()));
        self.keys
            .extend(draft.key().into_iter().flat_map(|key| repeat_n(Some(key.clone()), copies)));
    }
}

#[derive(Default)]
pub(crate) struct TopicQueues {
    /// In order of registration.
    queues: Vec<Arc<EventQueue>>,

    /// Which queue to ask for room first. It was full the last time, and so is likely to be again.
    last_full: usize,
    /// An empty `Vec` of events, kept for its memory.
    spare_clones: Option<Box<dyn Any + Send>>,
}

impl TopicQueues {
    #[inline]
    pub(crate) fn all(&self) -> &[Arc<EventQueue>] {
        &self.queues
    }

    /// A blocking lane's queue is added only once.
    pub(crate) fn add(&mut self, queue: &Arc<EventQueue>) {
        if self.queues.last().is_none_or(|last| last.id() != queue.id()) {
            self.queues.push(Arc::clone(queue));
        }
    }

    pub(crate) fn remove(&mut self, queue: &EventQueue) {
        self.queues.retain(|other| other.id() != queue.id());
    }

    /// Puts the event in every queue or in none. There is at least one.
    ///
    /// Room is reserved in all but the first, which is asked last and needs no reservation.
    #[inline(always)]
    pub(crate) fn push_to_all<T: Event>(
        &mut self,
        metadata: Metadata,
        draft: &mut Draft<T>,
        admission: Admission<'_>,
        deferred: &mut Deferred<T>,
    ) -> Result<(), Refusal> {
        let Deferred { wakeups, events } = deferred;
        let others = self.queues.len() - 1;
        if others > 0 {
            self.reserve_others(draft, admission, wakeups)?;
        }
        let first = &self.queues[0];
        let mut tail = first.inner().lock_tail(wakeups);
        // All copies are made before any push, so that a clone which panics has published nothing.
        let extras = match admission.check(first, &mut tail, draft) {
            Ok(()) if others == 0 => draft.take_extras(),
            admitted => {
                let copy = || Events::of(events).copy(draft, others, &mut self.spare_clones);
                match admitted.map(|()| catch_unwind(AssertUnwindSafe(copy))) {
                    Ok(Ok(())) => draft.extras().clone(),
                    failed => {
                        drop(tail);
                        self.release_others(others, wakeups);
                        return failed.map(|copied| copied.unwrap_or_else(|it| resume_unwind(it)));
                    }
                }
            }
        };
        let event = draft.take_event().expect("not yet accepted");
        let displace = |displaced| Events::of(events).displaced.push(displaced);
        first.push(&mut tail, (metadata, extras, event), draft.key_mut(), displace);
        drop(tail);
        if others > 0 {
            self.push_to_others(metadata, draft, wakeups, Events::of(events));
        }
        Ok(())
    }

    /// The indexes of the queues but the first, starting with the one that was last full.
    fn others(&self) -> impl Iterator<Item = usize> + use<> {
        let start = self.last_full.clamp(1, self.queues.len());
        (start..self.queues.len()).chain(1..start)
    }

    #[inline(never)]
    fn reserve_others<T>(
        &mut self,
        draft: &Draft<T>,
        admission: Admission<'_>,
        wakeups: &mut Wakeups,
    ) -> Result<(), Refusal> {
        for (reserved, at) in self.others().enumerate() {
            let mut tail = self.queues[at].inner().lock_tail(wakeups);
            if let Err(refusal) = admission.check(&self.queues[at], &mut tail, draft) {
                drop(tail);
                self.release_others(reserved, wakeups);
                self.last_full = at;
                return Err(refusal);
            }
            tail.reserve();
        }
        Ok(())
    }

    #[inline(never)]
    fn release_others(&self, reserved: usize, wakeups: &mut Wakeups) {
        for at in self.others().take(reserved) {
            let mut tail = self.queues[at].inner().lock_tail(wakeups);
            tail.release();
            tail.pass_room_on();
        }
    }

    #[inline(never)]
    fn push_to_others<T: Event>(
        &mut self,
        metadata: Metadata,
        draft: &Draft<T>,
        wakeups: &mut Wakeups,
        Events { displaced, clones, keys }: &mut Events<T>,
    ) {
        let mut keys = keys.iter_mut();
        for (queue, event) in self.queues[1..].iter().zip(clones.drain(..)) {
            let mut tail = queue.inner().lock_tail(wakeups);
            tail.release();
            queue.push(
                &mut tail,
                (metadata, draft.extras().clone(), event),
                keys.next().unwrap_or(&mut None),
                |it| displaced.push(it),
            );
        }
        swap_with_spare(clones, &mut self.spare_clones);
    }
}

fn swap_with_spare<T: Event>(clones: &mut Vec<T>, spare: &mut Option<Box<dyn Any + Send>>) {
    let spare = spare.get_or_insert_with(|| Box::new(Vec::<T>::new()));
    mem::swap(clones, spare.downcast_mut().expect(CHECKED));
}
