//! The threads and tasks that deliver events.

use std::pin::pin;
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::Mutex;

use super::handler::AsyncCall;
use super::runner::AsyncRunner;
use crate::bus::lifecycle::Lifecycle;
use crate::bus::queue::{Desk, Leaving, Next, Outcome, Registration, Worker};
use crate::bus::topic::Event;
use crate::channel::{Runs, block_on, yield_once};
use crate::error::Error;
use crate::{sync, unwind};

/// Delivers a shelf's events until another's are next, and gives that one; `None` at the end.
pub(in crate::bus) type ServeShelf = fn(&mut Worker, usize) -> Option<usize>;

pub(in crate::bus) fn serve_shelf<T: Event>(worker: &mut Worker, shelf: usize) -> Option<usize> {
    let mut desk = Desk::<T>::new(worker, shelf);
    loop {
        let next = if desk.is_in_early_call() { Next::Call } else { desk.next() };
        match next {
            Next::Call => {
                desk.enter();
                desk.run();
            }
            Next::Shelf(other) => return Some(other),
            Next::Nothing => match block_on(desk.wait_for_work(Runs::OnThread)) {
                Some(same) if same == shelf => {}
                other => return other,
            },
        }
    }
}

/// Starts a thread that serves a queue until it closes. `shelves` has an entry for each of its
/// shelves; with none, the thread ends at once.
pub(in crate::bus) fn start_thread(
    lifecycle: &Arc<Lifecycle>,
    name: &str,
    mut worker: Worker,
    shelves: Vec<ServeShelf>,
) -> Result<(), Error> {
    let shift = lifecycle.begin_shift();
    lifecycle.spawn_thread(name, move || {
        worker.identity().begin();
        worker.stopwatch.restart();
        let mut next = (!shelves.is_empty()).then_some(0);
        while let Some(shelf) = next {
            next = shelves[shelf](&mut worker, shelf);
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
    sync::spawn_task(runtime, async move {
        let _shift = shift;
        let identity = worker.identity();
        let serving = pin!(serve_as_task(worker, runner));
        // Declared last, so that the consumer has left by the time its call is dropped.
        let eviction = eviction;
        identity.around(serving).await;
        eviction.call_off();
    });
}

async fn serve_as_task<T: Event>(
    mut worker: Worker,
    mut runner: AsyncRunner<T, impl AsyncCall<T>>,
) {
    let mut desk = Desk::<T>::new(&mut worker, 0);
    let plain = runner.policy.plain;
    while desk.wait_for_work(Runs::AsTask).await.is_some() {
        while desk.is_in_early_call()
            || begin_in_turn(&mut desk, runner.policy.turnstile.as_ref()).await
        {
            desk.enter();
            loop {
                let outcome = if plain && !desk.job().withdrawn {
                    match runner.handler.try_call(desk.job()) {
                        Ok(future) => Outcome::of_async_call(
                            runner.policy.supervise(pin!(Some(future))).await,
                        ),
                        Err(panic) => Outcome::panicked(panic),
                    }
                } else {
                    runner.run(desk.job(), Runs::AsTask).await
                };
                if !desk.step(&outcome) {
                    break desk.end(outcome);
                }
            }
            if desk.worker.is_slice_over() {
                desk.rest();
                yield_once().await;
                desk.worker.begin_slice();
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
