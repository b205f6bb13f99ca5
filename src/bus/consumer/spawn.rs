//! The threads and tasks of consumers, and what happens when their runtime goes away.

use std::pin::pin;
use std::sync::Arc;

use tokio::runtime::Handle;

use super::registration::Registration;
use crate::bus::caller::per_task;

use crate::bus::lifecycle::Lifecycle;

use crate::bus::topic::active::Leaving;
use crate::bus::worker::{Service, Worker};
use crate::channel::block_on;
use crate::error::Error;
use crate::{sync, unwind};

/// Starts a task that runs one of the consumer's workers, until its queue closes or it is aborted.
pub(super) fn spawn_task(
    lifecycle: &Arc<Lifecycle>,
    runtime: &Handle,
    registration: &Registration,
    index: usize,
    service: impl Service,
) {
    let counted = lifecycle.count_worker();
    let worker = Worker::new(Arc::clone(registration.queue()), index);
    let consumer = Arc::clone(registration.consumer());
    let leave = LeaveOnDrop(Some(registration.clone()));
    sync::spawn_task(runtime, async move {
        let _counted = counted;
        let run = pin!(per_task(async move {
            let (mut worker, mut service) = (worker, service);
            // Pinned here, since an `async fn` keeps room for its argument twice.
            consumer.aborted().interrupts(pin!(service.serve(&mut worker))).await;
            unwind::discard(service);
        }));
        // Declared last, so that the consumer has left by the time its call is dropped.
        let leave = leave;
        run.await;
        leave.call_off();
    });
}

/// Starts a thread that runs one of the consumer's workers, until its queue closes.
pub(super) fn spawn_thread(
    lifecycle: &Arc<Lifecycle>,
    registration: &Registration,
    index: usize,
    mut service: impl Service,
) -> Result<(), Error> {
    let mut worker = Worker::new(Arc::clone(registration.queue()), index);
    lifecycle.spawn_worker_thread(registration.consumer().name(), move || {
        block_on(service.serve(&mut worker));
        unwind::discard(service);
        unwind::discard(worker);
    })
}

/// An async handler on a blocking lane has no task, so this one notices if its runtime goes away.
pub(super) fn watch_runtime(lifecycle: &Lifecycle, runtime: &Handle, registration: &Registration) {
    let consumer = Arc::clone(registration.consumer());
    let leave = LeaveOnDrop(Some(registration.clone()));
    lifecycle.spawn_watcher(runtime, async move {
        consumer.aborted().interrupts(consumer.exited().wait()).await;
        leave.call_off();
    });
}

/// Removes a consumer whose task is dropped unfinished, as all are when their runtime shuts down.
struct LeaveOnDrop(Option<Registration>);

impl LeaveOnDrop {
    fn call_off(mut self) {
        self.0 = None;
    }
}

impl Drop for LeaveOnDrop {
    fn drop(&mut self) {
        if let Some(registration) = &self.0 {
            registration.leave(Leaving::RuntimeGone);
        }
    }
}
