//! The one switch between real synchronisation and loom's model of it.
//!
//! Every protocol that is model-checked takes its primitives from here and from nowhere else.

#[cfg(all(test, lanebus_loom))]
pub(crate) use modelled::*;
#[cfg(not(all(test, lanebus_loom)))]
pub(crate) use real::*;

pub(crate) fn spin_until(end: std::time::Instant) {
    while now() < end {
        // Reading the clock takes more from a core's other hardware thread than these do.
        (0..4).for_each(|_| std::hint::spin_loop());
    }
}

#[cfg(not(all(test, lanebus_loom)))]
mod real {
    pub(crate) use parking_lot::{Mutex, MutexGuard};
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64};
    pub(crate) use std::sync::{Condvar, Mutex as SleepLock};
    pub(crate) use std::thread::{JoinHandle, yield_now};

    use tokio::runtime::Handle;

    /// How long to keep trying before a sleep, which with its wake-up takes several times this.
    pub(crate) const SPIN_TIME: std::time::Duration = std::time::Duration::from_micros(8);

    /// How long a woken future has to claim its permit. A task that is running takes far less.
    pub(crate) fn lease() -> Option<std::time::Duration> {
        Some(std::time::Duration::from_millis(10))
    }

    pub(crate) fn current_runtime() -> Option<Handle> {
        Handle::try_current().ok()
    }

    pub(crate) fn spawn(
        name: &str,
        work: impl FnOnce() + Send + 'static,
    ) -> std::io::Result<JoinHandle<()>> {
        std::thread::Builder::new().name(name.replace('\0', " ")).spawn(work)
    }

    pub(crate) fn spawn_task(runtime: &Handle, task: impl Future<Output = ()> + Send + 'static) {
        runtime.spawn(task);
    }

    pub(crate) fn has_ended(thread: &JoinHandle<()>) -> bool {
        thread.is_finished()
    }

    pub(crate) fn now() -> std::time::Instant {
        std::time::Instant::now()
    }

    macro_rules! per_thread {
        ($(static $name:ident: $kind:ty = $initial:expr;)+) => {
            std::thread_local! { $(static $name: $kind = const { $initial };)+ }
        };
    }
    pub(crate) use per_thread;
}

#[cfg(all(test, lanebus_loom))]
mod modelled {
    use std::cell::{Cell, RefCell};
    use std::pin::Pin;
    use std::sync::LazyLock;
    use std::time::Instant;

    pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU64};
    pub(crate) use loom::sync::{Condvar, Mutex as SleepLock, MutexGuard};
    pub(crate) use loom::thread::{JoinHandle, yield_now};
    use tokio::runtime::Handle;

    pub(crate) const SPIN_TIME: std::time::Duration = std::time::Duration::ZERO;

    pub(crate) fn spawn(
        _name: &str,
        work: impl FnOnce() + Send + 'static,
    ) -> std::io::Result<JoinHandle<()>> {
        loom::thread::Builder::new().stack_size(32 * 1024).spawn(work)
    }

    type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

    std::thread_local! {
        static INTERCEPTED: RefCell<Option<Vec<Task>>> = const { RefCell::new(None) };
        static LEASES_RUN_OUT: Cell<bool> = const { Cell::new(false) };
    }

    /// From now on, in this test, a lease runs out at once. Otherwise none ever does.
    pub(crate) fn let_leases_run_out(run_out: bool) {
        LEASES_RUN_OUT.set(run_out);
    }

    pub(crate) fn lease() -> Option<std::time::Duration> {
        LEASES_RUN_OUT.get().then_some(std::time::Duration::ZERO)
    }

    /// So that a lease's timer is a thread, which loom can see.
    pub(crate) fn current_runtime() -> Option<Handle> {
        None
    }

    pub(crate) fn spawn_task(runtime: &Handle, task: impl Future<Output = ()> + Send + 'static) {
        INTERCEPTED.with_borrow_mut(|intercepted| match intercepted {
            Some(tasks) => tasks.push(Box::pin(task)),
            None => drop(runtime.spawn(task)),
        });
    }

    /// Gives the task that `work` spawns to the model, since loom cannot see tokio run it.
    pub(crate) fn intercept_task<R>(work: impl FnOnce() -> R) -> (R, Task) {
        INTERCEPTED.set(Some(Vec::new()));
        (work(), INTERCEPTED.take().and_then(|mut tasks| tasks.pop()).unwrap())
    }

    pub(crate) fn has_ended(_thread: &JoinHandle<()>) -> bool {
        false
    }

    /// Time stands still in a model, so a limit is either zero or never reached.
    pub(crate) fn now() -> Instant {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        *START
    }

    macro_rules! per_thread {
        ($(static $name:ident: $kind:ty = $initial:expr;)+) => {
            loom::thread_local! { $(static $name: $kind = $initial;)+ }
        };
    }
    pub(crate) use per_thread;

    /// loom's mutex with parking_lot's interface.
    #[derive(Debug, Default)]
    pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }

        /// A caller that fails goes on to wait for the lock.
        pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
            Some(self.lock())
        }
    }
}
