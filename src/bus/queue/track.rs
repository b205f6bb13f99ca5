//! A worker's steps on a [sprint](super::sprint).
//!
//! Each step ends a brief success and begins the next call. If the sprint is over, has been
//! recalled or is being recalled, the step does nothing and is false.

use std::mem;

use super::hand::Hand;
use super::job::{Job, Outcome};
use super::sprint::Sprint;
use crate::bus::caller::Handling;
use crate::bus::topic::Event;
use crate::metrics::{Lap, Operation, Stopwatch};
use crate::sync::{Mutex, MutexGuard};
use crate::unwind;

/// A worker in a call on a sprint.
pub(in crate::bus) struct Track<'a, T> {
    pub(super) sprint: &'a Mutex<Sprint<T>>,
    pub(super) hand: &'a mut Hand<T>,
    pub(super) stopwatch: &'a mut Stopwatch,
}

impl<T: Event> Track<'_, T> {
    /// Makes calls until a step fails, and gives the outcome of the last, which is still to be ended.
    #[inline(always)]
    pub(in crate::bus) fn run_solo(
        mut self,
        mut call: impl FnMut(&mut Job<T>) -> Outcome,
    ) -> Outcome {
        loop {
            let outcome = call(&mut self.hand.job);
            if !self.hand.job.is_done_after(&outcome) {
                return outcome;
            }
            outcome.dismiss_success();
            if !self.step_solo() {
                return Outcome::plain(Operation::Success);
            }
        }
    }

    /// As [`Self::run_solo`], with each seat's handler in turn.
    #[inline(never)]
    pub(super) fn run_relay(mut self) -> Outcome {
        loop {
            let outcome = self.hand.call();
            if !self.hand.job.is_done_after(&outcome) {
                return outcome;
            }
            outcome.dismiss_success();
            let has_stepped = if self.hand.job.last {
                self.step_to_next_event()
            } else {
                self.step_to_next_seat()
            };
            if !has_stepped {
                return Outcome::plain(Operation::Success);
            }
        }
    }

    #[inline(always)]
    pub(super) fn step_solo(&mut self) -> bool {
        self.step(|sprint, hand, lap| {
            sprint.is_in_run()
                && next_event(sprint, hand, |sprint, _| sprint.calling_since = lap.end)
        })
    }

    #[inline(always)]
    fn step_to_next_seat(&mut self) -> bool {
        self.step(|mut sprint, hand, lap| {
            let Sprint { seats, run, seat, calling_since, .. } = &mut *sprint;
            let Some([ended, next, ..]) = seats.get_mut(*seat..) else {
                return false;
            };
            (*seat, *calling_since, hand.job.last) = (*seat + 1, lap.end, *seat + 2 == run.seats);
            ended.brief_calls.add(1, lap.time);
            mem::swap(&mut next.runners.first, &mut hand.runner);
            mem::swap(&mut next.runners.first, &mut ended.runners.first);
            Handling::pass_to(next.consumer);
            true
        })
    }

    #[inline(always)]
    fn step_to_next_event(&mut self) -> bool {
        self.step(|mut sprint, hand, lap| {
            let Some(run) = sprint.move_on(hand) else {
                return false;
            };
            next_event(sprint, hand, |sprint, hand| {
                let ended = &mut sprint.seats[sprint.seat];
                ended.brief_calls.add(1, lap.time);
                mem::swap(&mut ended.runners.first, &mut hand.runner);
                sprint.begin_event(run, lap.end);
                let next = &mut sprint.seats[0];
                mem::swap(&mut next.runners.first, &mut hand.runner);
                Handling::pass_to(next.consumer);
                hand.job.last = run.seats == 1;
            })
        })
    }

    #[inline(always)]
    fn step(
        &mut self,
        step: impl FnOnce(MutexGuard<'_, Sprint<T>>, &mut Hand<T>, Lap) -> bool,
    ) -> bool {
        let Self { sprint, hand, stopwatch } = self;
        stopwatch.lap_if_brief(
            #[inline(always)]
            |lap| sprint.try_lock().is_some_and(|sprint| step(sprint, hand, lap)),
        )
    }
}

/// Gives `hand` the next event, and then does `begin` under the same lock.
#[inline(always)]
fn next_event<T: Event>(
    mut sprint: MutexGuard<'_, Sprint<T>>,
    hand: &mut Hand<T>,
    begin: impl FnOnce(&mut Sprint<T>, &mut Hand<T>),
) -> bool {
    let mut spent_copy = None;
    if hand.keeps_copies {
        // If this panics, so will the long way's clone, which reports it.
        let Ok(copy) = unwind::catch(|| sprint.line.first_event().cloned()) else {
            return false;
        };
        spent_copy = mem::replace(&mut sprint.copy_for_hook, copy);
    }
    hand.job.event = sprint.line.pop_event();
    begin(&mut sprint, hand);
    drop(sprint);
    unwind::discard(spent_copy);
    true
}
