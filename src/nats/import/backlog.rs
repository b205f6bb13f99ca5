//! A queue of messages that is bounded in number and in memory.

use std::collections::VecDeque;
use std::time::Duration;

use async_nats::Message;
use bytes::Bytes;
use tokio::time::Instant;

const MOST_BYTES: usize = 64 << 20;
/// The room that an empty backlog keeps.
const SPARE_MESSAGES: usize = 16_384;
/// A payload is a slice of the client's read buffer, and keeps all of it alive, other subjects'
/// traffic included. So one that joins a backlog this old is copied out.
const STALE: Duration = Duration::from_millis(100);

pub(super) struct Received {
    pub(super) message: Message,
    pub(super) at: Instant,
}

pub(super) struct Backlog {
    waiting: VecDeque<Received>,
    capacity: usize,
    bytes: usize,
}

impl Backlog {
    pub(super) fn new(capacity: usize) -> Self {
        Self { waiting: VecDeque::new(), capacity, bytes: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// It is false if there is no room.
    #[inline]
    pub(super) fn push(&mut self, mut received: Received) -> bool {
        let bytes = self.bytes + received.message.length;
        if self.waiting.len() >= self.capacity || bytes > MOST_BYTES {
            return false;
        }
        if self.waiting.front().is_some_and(|oldest| received.at - oldest.at >= STALE) {
            received.message.payload = Bytes::copy_from_slice(&received.message.payload);
        }
        self.bytes = bytes;
        self.waiting.push_back(received);
        true
    }

    pub(super) fn pop(&mut self) -> Option<Received> {
        let received = self.waiting.pop_front()?;
        self.release(received.message.length);
        Some(received)
    }

    /// Shows up to `most` of the oldest to `read` where they lie, since a message is large to move,
    /// and then drops them. It stops after one for which `read` is false.
    pub(super) fn consume(&mut self, most: usize, mut read: impl FnMut(&Message) -> bool) {
        let (mut count, mut bytes) = (0, 0);
        for Received { message, .. } in self.waiting.iter().take(most) {
            (count, bytes) = (count + 1, bytes + message.length);
            if !read(message) {
                break;
            }
        }
        self.waiting.drain(..count);
        self.release(bytes);
    }

    fn release(&mut self, bytes: usize) {
        self.bytes -= bytes;
        if self.waiting.is_empty() {
            self.waiting.shrink_to(SPARE_MESSAGES);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn received(payload: Bytes, length: usize, at: Instant) -> Received {
        let message = Message {
            subject: "subject".into(),
            reply: None,
            payload,
            headers: None,
            status: None,
            description: None,
            length,
        };
        Received { message, at }
    }

    #[test]
    fn a_stuck_backlog_does_not_keep_the_clients_buffers_alive() {
        let (mut backlog, start) = (Backlog::new(2), Instant::now());
        let read_buffer = Bytes::from(vec![7; 65_536]);
        assert!(backlog.push(received(Bytes::new(), 0, start)));
        assert!(backlog.push(received(read_buffer.slice(..3), 3, start + STALE)));
        assert!(read_buffer.is_unique());
        backlog.pop();
        assert_eq!(*backlog.pop().unwrap().message.payload, [7; 3]);
    }

    #[test]
    fn bytes_are_bounded_and_given_back() {
        let mut backlog = Backlog::new(usize::MAX);
        let half = || received(Bytes::new(), MOST_BYTES / 2, Instant::now());
        assert_eq!([(); 3].map(|()| backlog.push(half())), [true, true, false]);
        backlog.pop();
        assert!(backlog.push(half()));
        backlog.consume(3, |_| true);
        assert_eq!([(); 3].map(|()| backlog.push(half())), [true, true, false]);
    }
}
