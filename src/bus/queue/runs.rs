//! A queue of values that stores each run of equal ones once.

use std::collections::VecDeque;

use crate::channel::buffer;

pub(super) struct Runs<V> {
    runs: VecDeque<(V, usize)>,
    len: usize,
}

impl<V> Default for Runs<V> {
    fn default() -> Self {
        let runs = VecDeque::new();
        Self { runs, len: 0 }
    }
}

impl<V: Copy + PartialEq> Runs<V> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn front(&self) -> Option<V> {
        self.runs.front().map(|&(value, _)| value)
    }

    #[inline]
    pub(super) fn push_back(&mut self, value: V, count: usize) {
        self.len += count;
        match self.runs.back_mut() {
            Some((last, length)) if *last == value => *length += count,
            _ => self.runs.push_back((value, count)),
        }
    }

    pub(super) fn push_front(&mut self, value: V) {
        self.len += 1;
        self.runs.push_front((value, 1));
    }

    /// How many times `value` stands at the front.
    #[inline]
    pub(super) fn leading(&self, value: V) -> usize {
        self.runs.front().filter(|run| run.0 == value).map_or(0, |&(_, length)| length)
    }

    #[inline]
    pub(super) fn pop_front(&mut self) -> Option<V> {
        self.front().inspect(|_| self.skip(1))
    }

    /// Removes `count` values, all of the first run.
    #[inline]
    pub(super) fn skip(&mut self, count: usize) {
        if let Some((_, length)) = self.runs.front_mut() {
            *length -= count;
            self.len -= count;
            if *length == 0 {
                self.pop_run();
            }
        }
    }

    pub(super) fn pop_back(&mut self) -> Option<V> {
        let (value, length) = self.runs.pop_back()?;
        self.len -= 1;
        if length > 1 {
            self.runs.push_back((value, length - 1));
        }
        Some(value)
    }

    /// Removes the first run, and gives its value and length.
    pub(super) fn pop_run(&mut self) -> Option<(V, usize)> {
        let (value, length) = self.runs.pop_front()?;
        self.len -= length;
        buffer::trim(&mut self.runs);
        Some((value, length))
    }

    pub(super) fn remove_all(&mut self, unwanted: V) {
        self.runs.retain(|&(value, _)| value != unwanted);
        self.len = self.runs.iter().map(|&(_, length)| length).sum();
        buffer::trim(&mut self.runs);
    }
}
