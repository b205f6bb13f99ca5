//! The queues that one topic publishes to.

use std::any::Any;
use std::hint::cold_path;

use std::mem::{self, ManuallyDrop};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use smallvec::SmallVec;

use super::admission::{Admission, Fit, Refusal};
use crate::bus::event::{CHECKED, Event};
use crate::bus::queue::draft::Draft;

use crate::bus::context::BusContext;
use crate::bus::failure::Hook;
use crate::bus::queue::destination::Destination;
use crate::bus::queue::event_queue::EventQueue;
use crate::bus::queue::header::Metadata;
use crate::bus::queue::reporting::Displaced;
use crate::bus::topic_info::TopicInfo;
use crate::channel::Wakeups;
use crate::unwind;

/// What a publish finds under the topic's lock, and must deal with after it.
pub(crate) struct Deferred<T> {
    wakeups: Wakeups,
    /// `ManuallyDrop`, so that dropping none is a single comparison.
    events: ManuallyDrop<Option<Events<T>>>,
}

struct Events<T> {
    displaced: SmallVec<[Displaced; 1]>,
    hook: Option<Arc<Hook>>,
    /// For the queues but the first. Some are left if the next one panics.
    clones: Vec<Draft<T>>,
}

impl<T: Event> Deferred<T> {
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

    /// Call it under the topic's lock. After that, the bus may be shut down and dropped at any time.
    #[inline(always)]
    pub(crate) fn keep_hook_alive(&mut self, bus: &BusContext) {
        if let Some(events) = self.events.as_mut().filter(|events| !events.displaced.is_empty()) {
            events.hook = bus.hook();
        }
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
        let Events { displaced, hook, .. } = Events::of(&mut self.events);
        displaced.iter_mut().for_each(|displaced| displaced.report(topic));
        unwind::discard(hook.take());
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

impl<T: Event> Events<T> {
    fn of(events: &mut Option<Self>) -> &mut Self {
        events.get_or_insert_with(|| Self {
            displaced: SmallVec::new(),
            hook: None,
            clones: Vec::new(),
        })
    }
}

#[derive(Default)]
pub(crate) struct TopicQueues {
    /// In order of registration.
    queues: Vec<Destination>,
    /// Which of the later queues to ask for room first. It was full the last time, and so is likely to be again.
    last_full: usize,
    /// An empty `Vec` of drafts, kept for its memory.
    spare_clones: Option<Box<dyn Any + Send>>,
}

impl TopicQueues {
    #[inline]
    pub(crate) fn all(&self) -> &[Destination] {
        &self.queues
    }

    /// A blocking lane's queue is added only once.
    pub(crate) fn add(&mut self, destination: &Destination) {
        if self.queues.last().is_none_or(|last| last.queue().id() != destination.queue().id()) {
            self.queues.push(destination.clone());
        }
    }

    pub(crate) fn remove(&mut self, queue: &EventQueue) {
        self.queues.retain(|other| other.queue().id() != queue.id());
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
        let fit =
            if others > 0 { self.reserve_others(draft, admission, wakeups)? } else { Fit::Near };
        let (first, address) = (self.queues[0].queue(), self.queues[0].address());
        let mut tail = first.inner().lock_tail(wakeups);
        let fit = match admission.check(first, &mut tail, draft) {
            Ok(in_first) => fit.max(in_first),
            Err(refusal) => {
                drop(tail);
                self.release_others(others, draft.weight(), wakeups);
                return Err(refusal);
            }
        };
        // All clones are made before any push, so that one which panics has published nothing.
        if others > 0
            && let Err(panic) = make_clones(draft, others, &mut self.spare_clones, events)
        {
            drop(tail);
            self.release_others(others, draft.weight(), wakeups);
            resume_unwind(panic);
        }
        let metadata = if fit == Fit::FarOver { metadata.with_longer_chain() } else { metadata };
        first.push(
            &mut tail,
            metadata.at(address),
            draft,
            #[inline(always)]
            |it| Events::of(events).displaced.push(it),
        );
        drop(tail);
        if others > 0 {
            self.push_to_others(metadata, wakeups, Events::of(events));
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
    ) -> Result<Fit, Refusal> {
        let mut fit = Fit::Near;
        for (reserved, at) in self.others().enumerate() {
            let queue = self.queues[at].queue();
            let mut tail = queue.inner().lock_tail(wakeups);
            match admission.check(queue, &mut tail, draft) {
                Ok(here) => fit = fit.max(here),
                Err(refusal) => {
                    drop(tail);
                    self.release_others(reserved, draft.weight(), wakeups);
                    self.last_full = at;
                    return Err(refusal);
                }
            }
            tail.reserve(draft.weight());
        }
        Ok(fit)
    }

    #[inline(never)]
    fn release_others(&self, reserved: usize, weight: usize, wakeups: &mut Wakeups) {
        for at in self.others().take(reserved) {
            let mut tail = self.queues[at].queue().inner().lock_tail(wakeups);
            tail.release(weight);
            tail.pass_room_on();
        }
    }

    #[inline(never)]
    fn push_to_others<T: Event>(
        &mut self,
        metadata: Metadata,
        wakeups: &mut Wakeups,
        Events { displaced, clones, .. }: &mut Events<T>,
    ) {
        for (destination, draft) in self.queues[1..].iter().zip(&mut *clones) {
            let (queue, metadata) = (destination.queue(), metadata.at(destination.address()));
            let mut tail = queue.inner().lock_tail(wakeups);
            tail.release(draft.weight());
            queue.push(&mut tail, metadata, draft, |it| displaced.push(it));
            draft.key_mut().take().into_iter().for_each(|key| tail.wakeups().discard_value(key));
        }
        clones.clear();
        swap_with_spare(clones, &mut self.spare_clones);
    }
}

#[inline(never)]
fn make_clones<T: Event>(
    draft: &Draft<T>,
    count: usize,
    spare: &mut Option<Box<dyn Any + Send>>,
    events: &mut Option<Events<T>>,
) -> std::thread::Result<()> {
    let clones = &mut Events::of(events).clones;
    swap_with_spare(clones, spare);
    catch_unwind(AssertUnwindSafe(|| (0..count).for_each(|_| clones.push(draft.clone()))))
}

fn swap_with_spare<T: Event>(clones: &mut Vec<Draft<T>>, spare: &mut Option<Box<dyn Any + Send>>) {
    let spare = spare.get_or_insert_with(|| Box::new(Vec::<Draft<T>>::new()));
    mem::swap(clones, spare.downcast_mut().expect(CHECKED));
}
