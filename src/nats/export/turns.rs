//! Puts what concurrent calls produce back in the order of their queue.
//!
//! An event is handled when its call returns, so each unacknowledged event needs a call of its own,
//! and concurrent calls race from the moment they begin. The one piece of a consumer's code that
//! sees events in order is its `ordered_by` key, which the bus works out as it takes each event, on
//! the thread that then begins the call. So the key is a numbered turn, and the number reaches the
//! call through a thread-local. The tests below hold the bus to this.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;

use crate::{ConsumerBuilder, Error, Event, HandlerError, Subscription};

thread_local! {
    static JUST_TAKEN: Cell<Option<u64>> = const { Cell::new(None) };
}

/// Registers a handler with `calls` running at once. Whatever the calls hand in with their turns
/// comes out of `output` in the order of their events.
pub(super) fn handle_in_turn<T: Event, M: Send + 'static, F>(
    consumer: ConsumerBuilder<T>,
    calls: usize,
    output: UnboundedSender<M>,
    mut handler: impl FnMut(T, Turn<M>) -> F + Send + 'static,
) -> Result<Subscription, Error>
where
    F: Future<Output = Result<(), HandlerError>> + Send + 'static,
{
    let line = Arc::new(Mutex::new(Line {
        issued: 0,
        open: BTreeSet::new(),
        early: BTreeMap::new(),
        output,
    }));
    if calls == 1 {
        return consumer.handle_async(move |event| {
            let number = line.lock().issue();
            handler(
                event,
                Turn {
                    number,
                    line: Arc::downgrade(&line),
                },
            )
        });
    }
    // Weak, so that the output closes with the handler: the bus keeps the key function longer.
    let for_keys = Arc::downgrade(&line);
    let key = move |_: &T| {
        let number = for_keys.upgrade()?.lock().issue();
        JUST_TAKEN.set(Some(number));
        // An event that is filtered out has no call, so the key must be able to pass the turn too.
        Some(Turn {
            number,
            line: Weak::clone(&for_keys),
        })
    };
    consumer
        .concurrency(calls)
        .ordered_by(key)
        .handle_async(move |event| {
            let number = JUST_TAKEN
                .take()
                .expect("a call begins where its key was made");
            handler(
                event,
                Turn {
                    number,
                    line: Arc::downgrade(&line),
                },
            )
        })
}

struct Line<M> {
    issued: u64,
    /// Turns that have been neither used nor passed.
    open: BTreeSet<u64>,
    /// Handed in while an earlier turn was open.
    early: BTreeMap<u64, M>,
    output: UnboundedSender<M>,
}

impl<M> Line<M> {
    fn issue(&mut self) -> u64 {
        self.issued += 1;
        self.open.insert(self.issued);
        self.issued
    }

    fn close(&mut self, number: u64) {
        self.open.remove(&number);
        let first_open = self.open.first().copied().unwrap_or(u64::MAX);
        while let Some(next) = self
            .early
            .first_entry()
            .filter(|next| *next.key() < first_open)
        {
            // With nobody to receive it, dropping it is what tells its call.
            let _ = self.output.send(next.remove());
        }
    }
}

/// An event's place in line. Dropping it lets later ones go past.
pub(super) struct Turn<M> {
    number: u64,
    line: Weak<Mutex<Line<M>>>,
}

impl<M> Turn<M> {
    pub(super) fn hand_in(mut self, item: M) {
        if let Some(line) = std::mem::take(&mut self.line).upgrade() {
            let mut line = line.lock();
            line.early.insert(self.number, item);
            line.close(self.number);
        }
    }
}

impl<M> Drop for Turn<M> {
    fn drop(&mut self) {
        if let Some(line) = self.line.upgrade() {
            line.lock().close(self.number);
        }
    }
}

impl<M> PartialEq for Turn<M> {
    fn eq(&self, other: &Self) -> bool {
        self.number == other.number
    }
}

impl<M> Eq for Turn<M> {}

impl<M> Hash for Turn<M> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.number.hash(state);
    }
}

#[cfg(all(test, not(lanebus_loom)))]
mod tests {
    use std::time::Duration;

    use tokio::sync::{mpsc, oneshot};

    use super::*;
    use crate::{Bus, Lane, Topic};

    const NUMBERS: Topic<u32> = Topic::new("numbers");

    /// As in an export, a call ends only once its item has come out, so a stuck turn hangs this.
    async fn run(calls: usize) {
        let bus = Bus::builder()
            .lane(Lane::concurrent("lane").topic(&NUMBERS))
            .build()
            .unwrap();
        let (output, mut items) = mpsc::unbounded_channel();
        let consumer = bus
            .consumer(&NUMBERS, "racer")
            .filter(|number| number % 7 != 0);
        handle_in_turn(consumer, calls, output, |number, turn| async move {
            for _ in 0..number % 3 {
                tokio::task::yield_now().await;
            }
            if number % 11 != 0 {
                let (done, seen) = oneshot::channel::<()>();
                turn.hand_in((number, done));
                seen.await?;
            }
            Ok(())
        })
        .unwrap();
        let publisher = bus.publisher(&NUMBERS).unwrap();
        tokio::spawn(async move { publisher.publish_batch(&mut (0..10_000).collect()).await });

        for expected in (0..10_000).filter(|number| number % 7 != 0 && number % 11 != 0) {
            let (number, done) = items.recv().await.unwrap();
            assert_eq!(number, expected);
            done.send(()).unwrap();
        }
        assert!(bus.shutdown(Duration::from_secs(30)).await.is_clean());
        assert!(items.recv().await.is_none());
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 4)]
    async fn racing_calls_come_out_in_order_past_filtered_and_unused_turns() {
        for calls in [1, 2, 64] {
            tokio::time::timeout(Duration::from_secs(60), run(calls))
                .await
                .unwrap();
        }
    }
}
