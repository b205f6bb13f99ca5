//! A consumer that sends each event into a crossbeam channel.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use crossbeam_channel::{Sender, TrySendError, select};

use super::policy::Policy;
use crate::bus::queue::{Job, Leaving, Outcome, Registration, Runner};
use crate::bus::topic::Event;
use crate::metrics::Operation;
use crate::unwind;

pub(super) struct Forwarder<T> {
    pub(super) sender: Sender<T>,
    pub(super) registration: Registration,
    pub(super) policy: Arc<Policy<T>>,
}

enum Unsent {
    ReceiverGone,
    Interrupted,
}

impl<T: Event> Runner<T> for Forwarder<T> {
    fn run(&mut self, job: &mut Job<T>) -> Outcome {
        if let Some(outcome) = self.policy.screen(job) {
            return outcome;
        }
        match unwind::catch(|| self.send(job.own_event(true))) {
            Ok(Ok(())) => Outcome::plain(Operation::Success),
            Ok(Err(Unsent::Interrupted)) => Outcome::plain(Operation::Abandoned),
            Ok(Err(Unsent::ReceiverGone)) => {
                self.registration.leave(Leaving::Cancelled);
                Outcome::plain(Operation::Abandoned)
            }
            Err(panic) => Outcome::panicked(panic),
        }
    }
}

impl<T: Event> Forwarder<T> {
    fn send(&self, event: T) -> Result<(), Unsent> {
        let event = match self.sender.try_send(event) {
            Ok(()) => return Ok(()),
            Err(TrySendError::Disconnected(_)) => return Err(Unsent::ReceiverGone),
            Err(TrySendError::Full(event)) => event,
        };
        // `select!` waits only for channels, so the consumer's end must arrive through one.
        let (interrupt, interrupted) = crossbeam_channel::bounded(1);
        let waker = Waker::from(Arc::new(Interrupt(interrupt)));
        let mut retired = pin!(self.policy.consumer().retired.wait());
        if retired.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
            return Err(Unsent::Interrupted);
        }
        select! {
            send(self.sender, event) -> sent => sent.map_err(|_| Unsent::ReceiverGone),
            recv(interrupted) -> _ => Err(Unsent::Interrupted),
        }
    }
}

struct Interrupt(Sender<()>);

impl Wake for Interrupt {
    fn wake(self: Arc<Self>) {
        let _ = self.0.try_send(());
    }
}
