//! A waker may own anything, so one that has been replaced is not dropped under a lock.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use lanebus::{Lane, channel};

use crate::support::{Rig, Seen, poll_once, watched};

struct CallsOnDrop<F: Fn()>(F);

impl<F: Fn()> Wake for CallsOnDrop<F> {
    fn wake(self: Arc<Self>) {}
}

impl<F: Fn()> Drop for CallsOnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Leaves `future` with the only copy of a waker whose drop runs `call`, then takes that from it,
/// by polling again and by cancelling.
fn outlive_waker<F: Future>(future: F, call: impl Fn() + Clone + Send + Sync + 'static) {
    let drops = Seen::new();
    let poll_with_own_waker = |future: Pin<&mut F>| {
        let (call, drops) = (call.clone(), drops.clone());
        let waker = Waker::from(Arc::new(CallsOnDrop(move || {
            call();
            drops.push(());
        })));
        assert!(future.poll(&mut Context::from_waker(&waker)).is_pending());
    };
    {
        let mut future = pin!(future);
        poll_with_own_waker(future.as_mut());
        assert!(poll_once(future.as_mut()).is_pending());
        assert_eq!(drops.all().len(), 1);
        poll_with_own_waker(future);
    }
    assert_eq!(drops.all().len(), 2);
}

#[test]
fn its_drop_may_use_the_channel() {
    watched(|| {
        let (sender, receiver) = channel::bounded::<u32>(0);
        let other = sender.clone();
        let look = move || assert!(!other.is_closed());
        outlive_waker(sender.send(1), look.clone());
        outlive_waker(receiver.recv(), look);
    });
}

#[test]
fn its_drop_may_use_the_bus() {
    watched(|| {
        let rig = Rig::new(Lane::concurrent("lane").capacity(0));
        let bus = rig.bus.clone();
        let look = move || {
            bus.snapshot();
            let _ = poll_once(pin!(bus.flush()));
            let _ = poll_once(pin!(bus.closing()));
        };
        let mut stream = rig.consumer("stream").stream().unwrap();
        outlive_waker(stream.recv(), look.clone());
        drop(stream);

        let (gate, ..) = rig.stick();
        outlive_waker(rig.a.publish(1), look.clone());
        outlive_waker(rig.bus.flush(), look.clone());
        outlive_waker(rig.bus.closing(), look);
        gate.open();
    });
}
