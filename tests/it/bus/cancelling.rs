//! Cancelling a consumer.

use lanebus::FailureKind::Abandoned;
use lanebus::snapshot::Operation;
use lanebus::{Lane, Subscription, channel};
use tokio::time::{Instant, sleep};

use crate::support::{A, OnDrop, Rig, Seen, on_both_lanes, paused, secs, waiting, watched};

#[test]
fn cancel_waits_for_the_running_call_and_abandons_the_rest() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let (gate, seen, subscription) = rig.stick();
        let neighbour = rig.record("neighbour");
        rig.publish([1, 2]);

        let cancel = waiting(subscription.cancel());
        assert_eq!(rig.failures(), [(Abandoned, 1), (Abandoned, 2)]);
        gate.open();
        cancel.await;
        assert_eq!(seen.all(), [0]);

        rig.publish([3]);
        rig.flush().await;
        assert_eq!((seen.all(), neighbour.all()), (vec![0], vec![1, 2, 3]));
        assert_eq!(rig.topic().cancelled.get(Operation::Abandoned), 2);
    });
}

#[test]
fn cancel_lets_every_running_async_call_finish() {
    paused(async {
        let (rig, start) = (Rig::new(Lane::concurrent("lane")), Instant::now());
        let handler = async |n: u32| {
            sleep(secs(n.into())).await;
            Ok(())
        };
        let subscription = rig.consumer("c").concurrency(2).handle_async(handler).unwrap();
        rig.publish([5, 9, 100]);
        sleep(secs(1)).await;
        subscription.cancel().await;
        assert_eq!((start.elapsed(), rig.failures()), (secs(9), vec![(Abandoned, 100)]));
    });
}

#[test]
fn cancel_drops_an_idle_handler_while_its_lane_is_stuck_on_another() {
    watched(|| {
        let (rig, dropped) = (Rig::new(Lane::blocking("lane")), Seen::new());
        let record = dropped.clone();
        let owned = OnDrop(move || record.push("handler"));
        let (gate, ..) = rig.stick();
        let idle = rig.consumer("idle").handle(move |_| {
            let _ = &owned;
            Ok(())
        });
        rig.publish([1]);
        idle.unwrap().cancel_blocking();
        assert_eq!((dropped.all(), rig.failures()), (vec!["handler"], vec![(Abandoned, 1)]));
        gate.open();
    });
}

#[test]
fn a_handler_may_register_another_consumer_then_cancel_itself() {
    on_both_lanes(async |lane| {
        let (rig, heir) = (Rig::new(lane), Seen::new());
        let (give, own) = channel::bounded::<Subscription>(1);
        let (bus, record) = (rig.bus.downgrade(), heir.clone());
        let handler = move |_: &u32| {
            bus.upgrade().unwrap().consumer(&A, "heir").handle(record.handler())?;
            own.try_recv()?.cancel_blocking();
            Ok(())
        };
        give.try_send(rig.consumer("founder").handle(handler).unwrap()).unwrap();
        for n in [1, 2] {
            rig.publish([n]);
            rig.flush().await;
        }
        assert_eq!((heir.all(), rig.failures()), (vec![2], vec![]));
        assert!(rig.topic().consumer("founder").is_none());
    });
}

#[test]
fn cancelling_the_consumer_in_a_publishers_way_lets_it_go_on() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane.capacity(1));
        let (gate, _, subscription) = rig.stick();
        rig.publish([1]);
        let publish = waiting(rig.a.publish(2));
        drop(waiting(subscription.cancel()));
        publish.await.unwrap();
        assert_eq!(rig.topic().no_consumers, 1);
        gate.open();
    });
}

#[test]
fn dropping_a_subscription_leaves_the_consumer_running() {
    on_both_lanes(async |lane| {
        let (rig, seen) = (Rig::new(lane), Seen::new());
        drop(rig.consumer("c").handle(seen.handler()).unwrap());
        rig.publish([1]);
        assert_eq!(seen.wait_for(1), [1]);
    });
}
