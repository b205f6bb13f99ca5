//! A consumer that sends each event into a crossbeam channel.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use crossbeam_channel::{Sender, TrySendError, select};

use super::policy::Policy;
use super::registration::Registration;
use crate::bus::event::Event;
use crate::bus::queue::call::{CallContext, ThreadHandler};
use crate::bus::queue::outcome::Outcome;
use crate::bus::topic::active::Leaving;
use crate::unwind;

pub(super) struct Forwarder<T> {
    sender: Sender<T>,
    registration: Registration,
    policy: Arc<Policy<T>>,
}

enum Unsent {
    ReceiverGone,
    Interrupted,
}

impl<T: Event> ThreadHandler<T> for Forwarder<T> {
    fn run(&mut self, call: &mut CallContext<T>) -> Outcome {
        if let Some(outcome) = self.policy.filter(call) {
            return outcome;
        }
        match unwind::catch(|| self.send(call.own_event(true))) {
            Ok(Ok(())) => Outcome::SUCCESS,
            Ok(Err(Unsent::Interrupted)) => Outcome::ABANDONED,
            Ok(Err(Unsent::ReceiverGone)) => {
                self.registration.leave(Leaving::Cancelled);
                Outcome::ABANDONED
            }
            Err(panic) => Outcome::panicked(panic),
        }
    }
}

impl<T: Event> Forwarder<T> {
    pub(super) fn new(
        sender: Sender<T>,
        policy: Arc<Policy<T>>,
        registration: &Registration,
    ) -> Self {
        Self { sender, registration: registration.clone(), policy }
    }

    fn send(&self, event: T) -> Result<(), Unsent> {
        let event = match self.sender.try_send(event) {
            Ok(()) => return Ok(()),
            Err(TrySendError::Disconnected(_)) => return Err(Unsent::ReceiverGone),
            Err(TrySendError::Full(event)) => event,
        };
        // `select!` waits only for channels, so the consumer's end must arrive through one.
        let (interrupt, interrupted) = crossbeam_channel::bounded(1);
        let waker = Waker::from(Arc::new(Interrupt(interrupt)));
        let mut stopped = pin!(self.policy.consumer().stopped().wait());
        if stopped.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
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
