//! A queue of values that stores each run of equal ones once.

use std::collections::VecDeque;
use std::ops::Range;
use std::{hint, mem};

use crate::channel::buffer;

pub(super) struct RunList<V> {
    /// Kept in place, since there is seldom another. `None` only if there are none.
    first: Option<(V, usize)>,
    rest: VecDeque<(V, usize)>,
    len: usize,
}

impl<V> Default for RunList<V> {
    fn default() -> Self {
        Self { first: None, rest: VecDeque::new(), len: 0 }
    }
}

impl<V: Clone + Default + PartialEq> RunList<V> {
    const AHEAD: usize = 32;

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn front(&self) -> Option<&V> {
        self.first.as_ref().map(|(value, _)| value)
    }

    #[inline]
    pub(super) fn first_run(&self) -> Option<(&V, usize)> {
        self.first.as_ref().map(|(value, length)| (value, *length))
    }

    pub(super) fn back(&self) -> Option<&V> {
        self.rest.back().or(self.first.as_ref()).map(|(value, _)| value)
    }

    /// Each run's value and length.
    pub(super) fn runs(&self) -> impl Iterator<Item = &(V, usize)> {
        self.first.iter().chain(&self.rest)
    }

    /// Only for a queue in which no two values are equal.
    pub(super) fn get_mut(&mut self, index: usize) -> Option<&mut V> {
        debug_assert_eq!(self.len, self.first.iter().len() + self.rest.len());
        self.first.iter_mut().chain(&mut self.rest).nth(index).map(|(value, _)| value)
    }

    /// How many times `value` stands at the front.
    #[inline]
    pub(super) fn leading(&self, value: &V) -> usize {
        self.first.as_ref().filter(|run| run.0 == *value).map_or(0, |&(_, length)| length)
    }

    #[inline(always)]
    pub(super) fn push_back(&mut self, value: V, count: usize) {
        self.len += count;
        match self.rest.back_mut().or(self.first.as_mut()) {
            None => self.first = Some((value, count)),
            Some((last, length)) if *last == value => *length += count,
            Some(_) => self.begin_run(value, count),
        }
    }

    #[inline(always)]
    fn begin_run(&mut self, value: V, count: usize) {
        self.rest.push_back((value, count));
        if self.rest.len().is_multiple_of(Self::AHEAD) {
            self.claim_ahead();
        }
    }

    /// As a [pile](super::tray::Pile) does, and for the same reason.
    #[inline(never)]
    fn claim_ahead(&mut self) {
        let runs = self.rest.len();
        self.rest.resize_with(self.rest.capacity().min(runs + Self::AHEAD), Default::default);
        self.rest.truncate(runs);
    }

    /// Brings the runs at these positions into this core's cache.
    pub(super) fn fetch(&self, runs: Range<usize>) {
        let runs = self.rest.iter().take(runs.end).skip(runs.start);
        hint::black_box(runs.fold(0, |any, (_, length)| any | length));
    }

    pub(super) fn push_front(&mut self, value: V) {
        self.len += 1;
        if let Some(second) = self.first.replace((value, 1)) {
            self.rest.push_front(second);
        }
    }

    #[inline]
    pub(super) fn append(&mut self, later: &mut Self) {
        if self.len == 0 && !later.rest.is_empty() {
            return mem::swap(self, later);
        }
        while let Some((value, length)) = later.pop_run() {
            self.push_back(value, length);
        }
    }

    #[inline]
    pub(super) fn pop_front(&mut self) -> Option<V> {
        let (value, length) = self.first.as_mut()?;
        if *length == 1 {
            return self.pop_run().map(|(value, _)| value);
        }
        *length -= 1;
        self.len -= 1;
        Some(value.clone())
    }

    /// Removes `count` values, all of the first run.
    #[inline(always)]
    pub(super) fn skip(&mut self, count: usize) {
        if let Some((_, length)) = &mut self.first {
            *length -= count;
            self.len -= count;
            if *length == 0 {
                self.pop_run();
            }
        }
    }

    pub(super) fn pop_back(&mut self) -> Option<V> {
        let (value, length) = self.rest.pop_back().or_else(|| self.first.take())?;
        self.len -= length;
        if length > 1 {
            self.push_back(value.clone(), length - 1);
        }
        Some(value)
    }

    /// Removes the first run, and gives its value and length.
    #[inline(always)]
    pub(super) fn pop_run(&mut self) -> Option<(V, usize)> {
        let (value, length) = self.first.take()?;
        self.len -= length;
        if self.len > 0 {
            self.first = self.rest.pop_front();
            buffer::trim(&mut self.rest);
        }
        Some((value, length))
    }

    /// Gives each run the length that `shorten` says.
    pub(super) fn thin_out(&mut self, mut shorten: impl FnMut(&V, usize) -> usize) {
        let Self { first, rest, .. } = mem::take(self);
        for (value, length) in first.into_iter().chain(rest) {
            match shorten(&value, length) {
                0 => {}
                left => self.push_back(value, left),
            }
        }
    }
}

#[cfg(all(test, not(lanebus_loom)))]
mod tests {
    use std::iter;

    use super::*;

    #[test]
    fn it_acts_as_a_plain_queue_does() {
        let mut random = fastrand::Rng::with_seed(7);
        let (mut runs, mut plain) = (RunList::default(), VecDeque::new());
        for _ in 0..20_000 {
            let value = random.u8(..3);
            match random.u8(..20) {
                0..5 => {
                    let count = random.usize(1..4);
                    runs.push_back(value, count);
                    plain.extend(iter::repeat_n(value, count));
                }
                5..7 => {
                    runs.push_front(value);
                    plain.push_front(value);
                }
                7 => {
                    let mut later = RunList::default();
                    for value in [value, random.u8(..3)] {
                        later.push_back(value, 1);
                        plain.push_back(value);
                    }
                    runs.append(&mut later);
                    assert_eq!((later.len(), later.front()), (0, None));
                }
                8..12 => assert_eq!(runs.pop_front(), plain.pop_front()),
                12..17 => assert_eq!(runs.pop_back(), plain.pop_back()),
                17..19 => {
                    let count = random.usize(..=runs.leading(&value));
                    runs.skip(count);
                    assert!(plain.drain(..count).all(|skipped| skipped == value));
                }
                _ => {
                    runs.thin_out(|&other, length| if other == value { 0 } else { length });
                    plain.retain(|&other| other != value);
                }
            }
            let values = runs.runs().flat_map(|(value, length)| iter::repeat_n(value, *length));
            assert!(values.eq(&plain));
            assert_eq!(runs.len(), plain.len());
            assert_eq!((runs.front(), runs.back()), (plain.front(), plain.back()));
        }
    }
}
