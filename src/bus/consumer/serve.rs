//! The threads and tasks that deliver events.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use tokio::runtime::Handle;
use tokio::sync::Mutex;

use super::handler::AsyncCall;
use super::runner::{AsyncRunner, call};
use crate::bus::lifecycle::Lifecycle;
use crate::bus::queue::{Desk, Leaving, Next, Registration, Worker};
use crate::bus::topic::Event;
use crate::channel::Runs;
use crate::error::Error;
use crate::unwind;

/// Delivers a shelf's events for as long as they are next, then gives the shelf that is.
pub(in crate::bus) type ServeShelf = fn(&mut Worker, usize) -> Option<usize>;

pub(in crate::bus) fn serve_shelf<T: Event>(worker: &mut Worker, shelf: usize) -> Option<usize> {
    let mut desk = Desk::<T>::new(worker, shelf);
    loop {
        match desk.next() {
            Next::Call => {
                desk.enter();
                loop {
                    let outcome = desk.run();
                    if !desk.end(outcome) {
                        break;
                    }
                }
            }
            Next::Shelf(other) => return Some(other),
            Next::Nothing => return None,
        }
    }
}

/// Starts a thread that serves a queue until it closes. `shelves` has an entry for each of its
/// shelves.
pub(in crate::bus) fn start_thread(
    lifecycle: &Arc<Lifecycle>,
    name: &str,
    mut worker: Worker,
    shelves: Vec<ServeShelf>,
) -> Result<(), Error> {
    let shift = lifecycle.begin_shift();
    lifecycle.spawn_thread(name, move || {
        worker.identity().begin();
        while let Some(mut shelf) = worker.wait_for_work() {
            while let Some(other) = shelves[shelf](&mut worker, shelf) {
                shelf = other;
            }
        }
        worker.drop_runners();
        unwind::discard(worker);
        drop(shift);
    })
}

/// Starts a task that serves one consumer's queue until it closes.
pub(super) fn start_task<T: Event>(
    lifecycle: &Arc<Lifecycle>,
    runtime: &Handle,
    registration: &Registration,
    worker: Worker,
    runner: AsyncRunner<T, impl AsyncCall<T>>,
) {
    let shift = lifecycle.begin_shift();
    let eviction = Eviction(Some(registration.clone()));
    runtime.spawn(async move {
        let _shift = shift;
        let serving = pin!(worker.identity().around(serve_as_task(worker, runner)));
        // Declared last, so that the consumer has left by the time its call is dropped.
        let eviction = eviction;
        serving.await;
        eviction.call_off();
    });
}

/// How long a task with a backlog runs before it lets others have its thread.
const TIME_SLICE_NANOS: u64 = 100_000;

async fn serve_as_task<T: Event>(
    mut worker: Worker,
    mut runner: AsyncRunner<T, impl AsyncCall<T>>,
) {
    let mut desk = Desk::<T>::new(&mut worker, 0);
    let mut slice_began = None;
    loop {
        let work = poll_fn(|cx| {
            let work = desk.worker.poll_work(Some(cx.waker()));
            slice_began.take_if(|_| work.is_pending());
            work
        });
        if work.await.is_none() {
            break;
        }
        let began = slice_began.get_or_insert(desk.worker.stopwatch.started());
        while begin_in_turn(&mut desk, runner.policy.turnstile.as_ref()).await {
            desk.enter();
            loop {
                let outcome = if runner.policy.is_plain(desk.job()) {
                    call(&mut runner.handler, &runner.policy, desk.job(), true).await
                } else {
                    runner.run(desk.job(), Runs::AsTask).await
                };
                desk.job().turn = None;
                if desk.worker.stopwatch.nanos_since(*began) > TIME_SLICE_NANOS {
                    desk.end_and_rest(outcome);
                    yield_once().await;
                    desk.worker.stopwatch.restart();
                    *began = desk.worker.stopwatch.started();
                    break;
                }
                if !desk.end(outcome) {
                    break;
                }
            }
        }
    }
    unwind::discard(runner);
}

/// Begins the next call, if there is one. A consumer's tasks take turns from here until the handler
/// has the event, so that it is given the events in the queue's order.
async fn begin_in_turn<T: Event>(
    desk: &mut Desk<'_, T>,
    turnstile: Option<&Arc<Mutex<()>>>,
) -> bool {
    let Some(turnstile) = turnstile else {
        return matches!(desk.next(), Next::Call);
    };
    desk.rest();
    let turn = Arc::clone(turnstile).lock_owned().await;
    desk.worker.stopwatch.restart();
    let begun = matches!(desk.next(), Next::Call);
    desk.job().turn = begun.then_some(turn);
    begun
}

/// Cheaper than tokio's `yield_now`, which has the runtime poll its drivers each time.
async fn yield_once() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// An async handler on a blocking lane has no task, so this one notices if its runtime goes away.
pub(super) fn watch_runtime(lifecycle: &Lifecycle, runtime: &Handle, registration: &Registration) {
    let consumer = Arc::clone(&registration.consumer);
    let eviction = Eviction(Some(registration.clone()));
    lifecycle.spawn_watcher(runtime, async move {
        consumer.aborted.interrupts(consumer.gone.wait()).await;
        eviction.call_off();
    });
}

/// Removes a consumer whose task is dropped unfinished, as all are when their runtime shuts down.
struct Eviction(Option<Registration>);

impl Eviction {
    fn call_off(mut self) {
        self.0 = None;
    }
}

impl Drop for Eviction {
    fn drop(&mut self) {
        if let Some(registration) = &self.0 {
            registration.leave(Leaving::RuntimeGone);
        }
    }
}
