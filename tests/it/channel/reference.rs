//! Random operations, checked against a plain queue.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use lanebus::channel::{Receiver, Sender, bounded};

#[derive(Debug, PartialEq)]
enum Done {
    Sent(u32),
    HandedBack(u32),
    Received(Option<u32>),
}

/// What the channel should do, with no wake-ups to get wrong. Waiters are known by their numbers,
/// and a sender's number is its value.
#[derive(Default)]
struct Reference {
    capacity: usize,
    closed: bool,
    /// At capacity 0, `try_recv` has let a waiting sender in.
    is_wanted: bool,
    values: VecDeque<u32>,
    senders: VecDeque<u32>,
    receivers: VecDeque<u32>,
}

impl Reference {
    fn has_room(&self) -> bool {
        let places = match self.capacity {
            0 => self.receivers.len().max(self.is_wanted.into()),
            capacity => capacity,
        };
        self.values.len() < places
    }

    fn take(&mut self) -> Option<u32> {
        self.is_wanted &= self.values.is_empty();
        self.values.pop_front()
    }

    /// Lets every waiter that can go on do so, first come, first served.
    fn settle(&mut self) -> Vec<(u32, Done)> {
        let mut done = Vec::new();
        loop {
            if (self.closed || !self.values.is_empty())
                && let Some(receiver) = self.receivers.pop_front()
            {
                done.push((receiver, Done::Received(self.take())));
            } else if (self.closed || self.has_room())
                && let Some(value) = self.senders.pop_front()
            {
                if self.closed {
                    done.push((value, Done::HandedBack(value)));
                } else {
                    self.values.push_back(value);
                    done.push((value, Done::Sent(value)));
                }
            } else {
                done.sort_by_key(|&(number, _)| number);
                return done;
            }
        }
    }
}

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

type Task<'a> = (u32, Arc<Woken>, Pin<Box<dyn Future<Output = Done> + 'a>>);

/// Polls a future only when it has been woken, so that a lost wake-up shows.
#[derive(Default)]
struct Executor<'a>(Vec<Task<'a>>);

impl<'a> Executor<'a> {
    fn spawn(&mut self, number: u32, future: impl Future<Output = Done> + 'a) {
        self.0.push((number, Arc::new(Woken(true.into())), Box::pin(future)));
    }

    fn settle(&mut self) -> Vec<(u32, Done)> {
        let mut done = Vec::new();
        while let Some(at) = self.0.iter().position(|(_, woken, _)| woken.0.swap(false, Relaxed)) {
            let (number, woken, future) = &mut self.0[at];
            let waker = Waker::from(Arc::clone(woken));
            if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                done.push((*number, result));
                drop(self.0.remove(at));
            }
        }
        done.sort_by_key(|&(number, _)| number);
        done
    }
}

fn check(seed: u64, sender: &Sender<u32>, receiver: &Receiver<u32>) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut tasks = Executor::default();
    let mut model = Reference { capacity: sender.capacity(), ..Reference::default() };
    for step in 0..200 {
        let place = format!("seed {seed}, step {step}");
        match random.u32(..200) {
            0..50 => {
                model.senders.push_back(step);
                tasks.spawn(step, async move {
                    match sender.send(step).await {
                        Ok(()) => Done::Sent(step),
                        Err(error) => Done::HandedBack(error.into_inner()),
                    }
                });
            }
            50..100 => {
                model.receivers.push_back(step);
                tasks.spawn(step, async { Done::Received(receiver.recv().await) });
            }
            100..135 => {
                let fits = !model.closed && model.has_room();
                model.values.extend(fits.then_some(step));
                let result = sender.try_send(step).map_err(|error| error.is_closed());
                assert_eq!(result, fits.then_some(()).ok_or(model.closed), "{place}");
            }
            135..170 => {
                let result = receiver.try_recv().map_err(|error| error.is_closed());
                model.is_wanted |= model.capacity == 0 && !model.senders.is_empty();
                assert_eq!(result, model.take().ok_or(model.closed), "{place}");
            }
            170 => {
                assert_eq!(sender.close(), !model.closed, "{place}");
                model.closed = true;
            }
            _ if tasks.0.is_empty() => {}
            _ => {
                let (cancelled, ..) = tasks.0.remove(random.usize(..tasks.0.len()));
                model.senders.retain(|&number| number != cancelled);
                model.is_wanted &= !model.senders.is_empty();
                model.receivers.retain(|&number| number != cancelled);
            }
        }
        assert_eq!(tasks.settle(), model.settle(), "{place}");
        assert_eq!(receiver.len(), model.values.len(), "{place}");
        assert_eq!(sender.is_empty(), model.values.is_empty(), "{place}");
    }
}

#[test]
fn the_channel_behaves_as_a_plain_queue_with_two_lines() {
    crate::support::watched(|| {
        for seed in 0..500 {
            let (sender, receiver) = bounded([0, 1, 2, 5, usize::MAX][seed as usize % 5]);
            check(seed, &sender, &receiver);
        }
    });
}
