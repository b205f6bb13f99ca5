//! Runs a keeper's checks, and watches the wall clock and the store until one succeeds.
//!
//! An attempt can last for minutes, and so can the backoff after it. These looks are not ticks,
//! because a tick that succeeded would reset the backoff and hide the failures from the alerts.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::clock::{Clock, between};
use super::error::Error;
use super::keeper::Keeper;
use crate::common::race::race;

/// A wall clock that gains more than this on the timers in one interval has jumped.
const MAX_DRIFT: Duration = Duration::from_secs(5);

/// Cancels the running check or the backoff, and has the next check start at once.
pub(super) type Restart = Arc<dyn Fn() + Send + Sync>;

/// Runs a keeper's checks, each with a background task that can start it afresh.
pub(super) struct Checker {
    keeper: Arc<Mutex<Keeper>>,
    clock: Clock,
    interval: Duration,
    restart: Restart,
    background_task: Option<BackgroundTask>,
}

/// A task that ends when this is dropped.
struct BackgroundTask(JoinHandle<()>);

impl Checker {
    pub(super) fn new(keeper: Keeper, restart: Restart) -> Self {
        Self {
            clock: keeper.settings().clock.clone(),
            interval: keeper.settings().check_interval,
            keeper: Arc::new(Mutex::new(keeper)),
            restart,
            background_task: None,
        }
    }

    /// Returns the time until the next check.
    pub(super) async fn check(&mut self) -> Result<Duration, Error> {
        // This ends the last one, which may hold the keeper.
        self.background_task = Some(self.start_background_task());
        let result = self.keeper.lock().await.check().await;
        let will_back_off = result.as_ref().is_err_and(|error| !error.is_permanent());
        if !will_back_off {
            self.background_task = None;
        }
        result
    }

    fn start_background_task(&self) -> BackgroundTask {
        let jump = clock_jump(self.clock.clone(), self.interval);
        let recovery = recovery_without_issuer(Arc::downgrade(&self.keeper), self.interval);
        let restart = self.restart.clone();
        BackgroundTask(tokio::spawn(async move {
            race(jump, recovery).await;
            restart();
        }))
    }
}

impl Drop for BackgroundTask {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Ends when the wall clock has jumped since this call. After a suspend or a correction, what
/// failed before says little about the next attempt.
fn clock_jump(clock: Clock, interval: Duration) -> impl Future<Output = ()> {
    let (mut wall, mut timer) = (clock.now(), Instant::now());
    async move {
        loop {
            sleep(interval).await;
            let now = clock.now();
            if now < wall || between(wall, now) > timer.elapsed() + MAX_DRIFT {
                return;
            }
            (wall, timer) = (now, Instant::now());
        }
    }
}

/// Ends when a look between two attempts finds that the issuer is no longer needed.
async fn recovery_without_issuer(keeper: Weak<Mutex<Keeper>>, interval: Duration) {
    loop {
        sleep(interval).await;
        if let Some(keeper) = keeper.upgrade()
            && let Ok(mut keeper) = keeper.try_lock()
            && keeper.manages_without_issuer().await
        {
            return;
        }
    }
}
