//! Turns a hang into a failure.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{panic, thread};

use tokio::runtime::Builder;

pub(super) const PATIENCE: Duration = Duration::from_secs(120);

/// Runs a test on a thread of its own, which is left behind if it hangs.
pub(crate) fn watched(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let name = thread::current().name().unwrap_or("test").to_owned();
    let test = thread::Builder::new().name(name).spawn(move || {
        let _running = running;
        test();
    });
    let hung = ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout);
    assert!(!hung, "the test hung");
    if let Err(panic) = test.unwrap().join() {
        panic::resume_unwind(panic);
    }
}

/// Runs a test on one thread, whose clock leaps ahead whenever all its tasks wait.
pub(crate) fn paused(test: impl Future<Output = ()> + Send + 'static) {
    watched(|| {
        let mut builder = Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(test);
    });
}

/// Runs a test in real time. It may block its own thread: tasks have two others.
pub(crate) fn threaded(test: impl Future<Output = ()> + Send + 'static) {
    watched(|| {
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.enable_time().worker_threads(2).build().unwrap();
        runtime.block_on(test);
    });
}

/// Waits for a state that nothing announces.
pub(crate) fn until(mut holds: impl FnMut() -> bool) {
    while !holds() {
        thread::park_timeout(Duration::from_millis(1));
    }
}
