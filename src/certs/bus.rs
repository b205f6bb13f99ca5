//! Joins a certificate to the bus: a ticker drives a consumer, which runs the checks.

use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Waker};
use std::time::Duration;

use parking_lot::Mutex;

use super::ca_info::CaRollover;
use super::checker::Checker;
use super::error::{Error, ErrorKind};
use super::keeper::{Keeper, Settings};
use super::renewal::Renewal;
use super::rollover_notices::RolloverNotices;
use super::state::State;
use crate::common::race::race;
use crate::{
    Backoff, Bus, Event, Handler, HandlerError, Lane, PublishError, Request, RetryTicker,
    StopReason, Subscription, Tick, Topic, WeakRetryTicker,
};

/// The concurrent lane `certs`, with the topics of each named refresher. Add it to the bus's builder.
pub fn lane(names: impl IntoIterator<Item = impl AsRef<str>>) -> Lane {
    names.into_iter().fold(Lane::concurrent("certs"), |lane, name| {
        let name = name.as_ref();
        lane.topic(&ticks(name))
            .topic(renewals(name).retain_last().coalesce_by(|_| ()))
            .topic(ca_rollovers(name).retain_last().coalesce_by(|_| ()))
    })
}

/// The topic on which the named refresher announces each change.
///
/// A new consumer first gets the latest event. A slow one skips to the latest, and never holds up
/// a renewal.
pub fn renewals(name: &str) -> Topic<Renewal> {
    Topic::named(format!("certs.{name}.renewals"))
}

/// The topic on which the named refresher passes on its issuer's notice of a new root, ahead of time.
///
/// A new consumer first gets the latest event.
pub fn ca_rollovers(name: &str) -> Topic<CaRollover> {
    Topic::named(format!("certs.{name}.ca-rollovers"))
}

fn ticks(name: &str) -> Topic<Request<Tick, Duration>> {
    Topic::named(format!("certs.{name}.ticks"))
}

/// One certificate's ticker and consumer. Dropping it stops the one and unregisters the other.
#[derive(Debug)]
pub(super) struct Driver {
    ticker: RetryTicker,
    consumer: Registered,
}

impl Driver {
    pub(super) fn start(
        bus: &Bus,
        state: &Arc<State>,
        settings: Settings,
        backoff: Backoff,
    ) -> Result<Self, Error> {
        let name = &state.name;
        let events = bus.publisher(&renewals(name)).map_err(refused)?;
        let announcer =
            Box::new(move |renewal| events.try_publish(renewal).map_err(PublishError::into_event));
        let rollovers = bus.publisher(&ca_rollovers(name)).map_err(refused)?;
        let notices = RolloverNotices::new(Box::new(move |it| rollovers.try_publish(it).is_ok()));
        let keeper = Keeper::new(settings, state.clone(), announcer, notices);
        // Weak, or the consumer would keep its own ticker running.
        let own_ticker = Arc::new(OnceLock::new());
        let restart_own_ticker = {
            let own_ticker = own_ticker.clone();
            move || {
                if let Some(ticker) = own_ticker.get().and_then(WeakRetryTicker::upgrade) {
                    restart(&ticker);
                }
            }
        };
        let subscription = bus
            .consumer(&ticks(name), "refresher")
            .waits_on_remote()
            .handle_with(Checker::new(keeper, Arc::new(restart_own_ticker)))
            .map_err(refused)?;
        let consumer = Registered(Mutex::new(Some(subscription)));
        // The keeper times its own attempts, so that it can count them and announce what they did.
        let ticker = RetryTicker::builder(format!("certs.{name}"))
            .backoff(backoff)
            .drive(bus.publisher(&ticks(name)).map_err(refused)?)
            .map_err(refused)?;
        own_ticker.get_or_init(|| ticker.downgrade());
        Ok(Self { ticker, consumer })
    }

    pub(super) fn trigger(&self) {
        self.ticker.trigger();
    }

    pub(super) fn restart(&self) {
        restart(&self.ticker);
    }

    pub(super) async fn stop(&self) {
        self.ticker.stop().await;
        self.consumer.cancel().await;
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.ticker.is_stopped()
    }

    pub(super) async fn stopped(&self) -> Error {
        let reason = self.ticker.stopped().await;
        if let StopReason::Failed(error) = &reason
            && let Some(error) = error.downcast_ref::<Error>()
        {
            return error.clone();
        }
        Error::new(ErrorKind::Stopped, format!("the refresher has stopped: {reason}"))
    }
}

/// Cancels a running check or a backoff, and checks at once.
fn restart(ticker: &RetryTicker) {
    ticker.pause();
    ticker.resume();
}

impl Handler<Request<Tick, Duration>> for Checker {
    async fn handle(&mut self, tick: &Request<Tick, Duration>) -> Result<(), HandlerError> {
        answer(tick, self.check()).await
    }
}

/// A subscription that, unlike a bare one, ends when it is dropped.
#[derive(Debug)]
struct Registered(Mutex<Option<Subscription>>);

impl Registered {
    async fn cancel(&self) {
        let subscription = self.0.lock().take();
        if let Some(subscription) = subscription {
            subscription.cancel().await;
        }
    }
}

impl Drop for Registered {
    fn drop(&mut self) {
        // The first poll unregisters; the rest would only wait.
        let _ = pin!(self.cancel()).poll(&mut Context::from_waker(Waker::noop()));
    }
}

fn refused(error: crate::Error) -> Error {
    Error::invalid_option(match error.kind() {
        crate::ErrorKind::Closed => return Error::new(ErrorKind::Stopped, error),
        crate::ErrorKind::UnknownTopic => {
            "the bus does not carry it; build the bus with its name in `certs::lane`".to_owned()
        }
        crate::ErrorKind::DuplicateName => {
            "a refresher of this name is already on the bus; stop that one first".to_owned()
        }
        _ => error.to_string(),
    })
}

/// Replies with the result of `work`, or drops the work when the caller stops waiting.
pub(super) async fn answer<Q: Event, R: Send + 'static>(
    request: &Request<Q, R>,
    work: impl Future<Output = Result<R, Error>>,
) -> Result<(), HandlerError> {
    let abandoned = async {
        request.caller_gone().await;
        Ok(())
    };
    let answered = async {
        request.reply(work.await.map_err(to_handler_error)?);
        Ok(())
    };
    race(abandoned, answered).await
}

/// `?` alone would make a permanent error retryable.
fn to_handler_error(error: Error) -> HandlerError {
    if error.is_permanent() { HandlerError::permanent(error) } else { error.into() }
}
