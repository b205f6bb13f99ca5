//! What all models share. A lost wake-up leaves a thread asleep, which loom reports as a deadlock.

use std::cell::RefCell;
use std::fmt::Debug;
use std::future::poll_fn;
use std::io::Write;
use std::pin::Pin;
use std::sync::{Arc, Once};
use std::task::{Context, Poll, Wake, Waker};

use futures_core::Stream;
use loom::sync::{Condvar, Mutex};
use tokio::runtime::{self, Runtime};

thread_local! {
    /// Describes the case that this test's thread is checking.
    static CASE: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Runs `model` in each order of events that has up to `preemptions` forced switches of thread.
/// `LOOM_MAX_PREEMPTIONS` overrides the bound.
pub(crate) fn check(preemptions: usize, model: fn()) {
    check_each(preemptions, [()], move |()| model());
}

/// As [`check`], once for each case.
pub(crate) fn check_each<C: Copy + Debug + Send + Sync + 'static>(
    preemptions: usize,
    cases: impl IntoIterator<Item = C>,
    model: impl Fn(C) + Copy + Send + Sync + 'static,
) {
    // loom maps new stacks for each run, and models that do so side by side slow each other down.
    static ONE_AT_A_TIME: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    abort_on_panic();
    let timers = idle_runtime();
    let _timers = timers.enter();
    let mut explorer = loom::model::Builder::new();
    explorer.preemption_bound.get_or_insert(preemptions);
    for case in cases {
        CASE.set(Some(format!("{case:?}")));
        explorer.check(move || model(case));
    }
    CASE.set(None);
}

/// As [`check_each`], but a future's permit may lapse at any time after it is granted.
pub(crate) fn check_with_lapses<C: Copy + Debug + Send + Sync + 'static>(
    preemptions: usize,
    cases: impl IntoIterator<Item = C>,
    model: impl Fn(C) + Copy + Send + Sync + 'static,
) {
    crate::sync::let_leases_run_out(true);
    check_each(preemptions, cases, model);
    crate::sync::let_leases_run_out(false);
}

/// Each of `left` with each of `right`.
pub(crate) fn pairs<L: Copy, R: Copy>(left: &[L], right: &[R]) -> Vec<(L, R)> {
    let row = |&left| right.iter().map(move |&right| (left, right));
    left.iter().flat_map(row).collect()
}

/// Nothing drives it, so its tasks never run and its timers never fire.
pub(crate) fn idle_runtime() -> Runtime {
    let mut builder = runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap()
}

/// The bus would contain a failed assertion in a handler. Unwinding through loom's locks aborts in
/// any case, but loses the message.
fn abort_on_panic() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            let Some(case) = CASE.take() else {
                return usual(panic);
            };
            let thread = std::thread::current();
            let model = thread.name().unwrap_or("a model");
            // `eprintln!` would be captured.
            let _ = writeln!(std::io::stderr(), "\n{model}, case {case}, {panic}");
            std::process::abort();
        }));
    });
}

pub(crate) struct Thread<T>(loom::thread::JoinHandle<T>);

pub(crate) fn spawn<T: 'static>(work: impl FnOnce() -> T + 'static) -> Thread<T> {
    Thread(loom::thread::spawn(work))
}

/// For a model that needs more stack than loom gives it.
pub(crate) fn with_large_stack(model: impl FnOnce() + Send + 'static) {
    loom::thread::Builder::new().stack_size(32 * 1024).spawn(model).unwrap().join().unwrap();
}

pub(crate) fn spawn_with_large_stack(work: impl FnOnce() + Send + 'static) {
    loom::thread::Builder::new().stack_size(32 * 1024).spawn(work).unwrap();
}

impl<T> Thread<T> {
    pub(crate) fn join(self) -> T {
        self.0.join().unwrap()
    }
}

/// A future that the model polls by hand, with a waker of its own. Dropping it cancels it.
pub(crate) struct Task<'a, T> {
    future: Pin<Box<dyn Future<Output = T> + 'a>>,
    wakes: Arc<Log<()>>,
    output: Option<T>,
}

impl<'a, T> Task<'a, T> {
    /// Polls the future once.
    pub(crate) fn start(future: impl Future<Output = T> + 'a) -> Self {
        let mut task = Self { future: Box::pin(future), wakes: Arc::default(), output: None };
        task.poll();
        task
    }

    /// As [`Self::start`], for a future that must not be ready yet.
    #[track_caller]
    pub(crate) fn waiting(future: impl Future<Output = T> + 'a) -> Self {
        let task = Self::start(future);
        assert!(task.output.is_none(), "it did not wait");
        task
    }

    /// Polls it with a new waker, woken or not, and says whether it has finished.
    pub(crate) fn poll(&mut self) -> bool {
        if self.output.is_none() {
            self.wakes = Arc::default();
            let waker = Waker::from(Arc::clone(&self.wakes));
            if let Poll::Ready(output) = self.future.as_mut().poll(&mut Context::from_waker(&waker))
            {
                self.output = Some(output);
            }
        }
        self.output.is_some()
    }

    /// Polls it only when it has been woken.
    pub(crate) fn finish(mut self) -> T {
        while self.output.is_none() {
            self.wakes.wait_for(());
            self.poll();
        }
        self.output.unwrap()
    }
}

pub(crate) async fn next<S: Stream + Unpin>(stream: &mut S) -> Option<S::Item> {
    poll_fn(|cx| Pin::new(&mut *stream).poll_next(cx)).await
}

/// What has happened so far. It is made of loom's own parts, not of the code under test.
#[derive(Clone)]
pub(crate) struct Log<T>(Arc<(Mutex<Vec<T>>, Condvar)>);

impl<T> Default for Log<T> {
    fn default() -> Self {
        Self(Arc::new((Mutex::new(Vec::new()), Condvar::new())))
    }
}

impl<T: Clone + PartialEq> Log<T> {
    pub(crate) fn push(&self, entry: T) {
        let (entries, changed) = &*self.0;
        let mut entries = entries.lock().unwrap();
        entries.push(entry);
        changed.notify_all();
    }

    pub(crate) fn wait_for(&self, entry: T) {
        let (entries, changed) = &*self.0;
        let mut entries = entries.lock().unwrap();
        while !entries.contains(&entry) {
            entries = changed.wait(entries).unwrap();
        }
    }

    pub(crate) fn entries(&self) -> Vec<T> {
        self.0.0.lock().unwrap().clone()
    }
}

impl Wake for Log<()> {
    fn wake(self: Arc<Self>) {
        self.push(());
    }
}
