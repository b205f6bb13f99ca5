//! Flush waits for earlier work, and for nothing else.

use lanebus::{Bus, ErrorKind, Lane};
use tokio::time::{Instant, sleep};

use crate::support::{A, B, Gate, Rig, Seen, on_both_lanes, paused, secs, threaded, waiting};

#[test]
fn flush_waits_for_what_handlers_publish_in_turn() {
    paused(async {
        let lanes = Bus::builder().lane(Lane::concurrent("x").topic(&A));
        let (rig, start) =
            (Rig::build(lanes.lane(Lane::concurrent("y").topic(&B))), Instant::now());
        for (from, to) in [(A, B), (B, A)] {
            let next = rig.bus.publisher(&to).unwrap();
            let relay = move |hops: u32| {
                let next = next.clone();
                async move {
                    sleep(secs(1)).await;
                    Ok(next.publish(hops - 1).await?)
                }
            };
            rig.bus.consumer(&from, "relay").filter(|&hops| hops > 0).handle_async(relay).unwrap();
        }
        rig.publish([5]);
        rig.flush().await;
        assert_eq!(start.elapsed(), secs(5));
    });
}

#[test]
fn later_events_do_not_keep_a_flush_waiting() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let (gate, seen, _) = rig.stick();
        rig.publish(1..10);
        let flush = waiting(rig.bus.flush());
        rig.publish(10..20);
        gate.allow(10);
        flush.await.unwrap();
        assert!(seen.all().into_iter().eq(0..10));
        gate.open();
    });
}

#[test]
fn steady_traffic_does_not_keep_a_flush_waiting() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        rig.consumer("c").handle(|_| Ok(())).unwrap();
        let publisher = rig.a.clone();
        std::thread::spawn(move || while publisher.publish_blocking(0).is_ok() {});
        for _ in 0..20 {
            let published = rig.topic().published;
            rig.flush().await;
            assert!(rig.books("c").counts.total() >= published);
        }
    });
}

#[test]
fn flush_from_a_handler_fails_at_once() {
    on_both_lanes(async |lane| {
        let (rig, kinds) = (Rig::new(lane), Seen::new());
        let (bus, record) = (rig.bus.downgrade(), kinds.clone());
        let handler = move |_| {
            let (bus, record) = (bus.upgrade().unwrap(), record.clone());
            async move {
                record.push(bus.flush().await.unwrap_err().kind());
                record.push(bus.flush_blocking().unwrap_err().kind());
                Ok(())
            }
        };
        rig.consumer("c").handle_async(handler).unwrap();
        rig.publish([1]);
        assert_eq!(kinds.wait_for(2), [ErrorKind::WouldDeadlock; 2]);
    });
}

#[test]
fn a_flush_ends_when_shutdown_gives_up_on_what_it_waits_for() {
    on_both_lanes(async |lane| {
        let rig = Rig::new(lane);
        let (gate, ..) = rig.stick();
        let flush = waiting(rig.bus.flush());
        rig.bus.shutdown(secs(0)).await;
        flush.await.unwrap();
        gate.open();
    });
}

#[test]
fn a_flush_waits_for_an_old_consumer_after_a_new_one_has_joined() {
    threaded(async {
        let (rig, gate) = (Rig::new(Lane::concurrent("lane")), Gate::default());
        rig.consumer("old").handle(gate.handler(&Seen::new())).unwrap();
        rig.flush().await;
        let _new = rig.consumer("new").stream().unwrap();
        rig.publish([1]);

        let flush = waiting(rig.bus.flush());
        gate.open();
        flush.await.unwrap();
        assert_eq!(rig.books("old").counts.total(), 1);
    });
}
