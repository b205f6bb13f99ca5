//! A consumer's own dead letters.

use lanebus::FailureKind::{Error, NoConsumers};
use lanebus::snapshot::Operation;
use lanebus::{Backoff, Bus, ErrorKind, Lane, Overflow, Topic};

use crate::support::{
    A, AGES, B, Gate, Rig, Seen, millis, on_both_lanes, paused, secs, waiting, watched,
};

const LETTERS: Topic<u32> = Topic::new("letters");

/// A bus with no hook, and what reaches its dead letters. They have little room.
fn with_letters(lane: Lane) -> (Bus, Seen<u32>) {
    let builder = Bus::builder().lane(lane.topic(&A).topic(&B));
    let bus = builder.lane(Lane::concurrent("dead").capacity(1).topic(&LETTERS)).build().unwrap();
    let letters = Seen::new();
    bus.consumer(&LETTERS, "letters").handle(letters.handler()).unwrap();
    (bus, letters)
}

#[test]
fn each_final_failure_of_that_consumer_alone_is_sent_once() {
    on_both_lanes(async |lane| {
        let (bus, letters) = with_letters(lane);
        let consumer = bus.consumer(&A, "c").retry(2, Backoff::exponential(millis(1)));
        let handler = async |n| match n {
            1 => Err("refused".into()),
            2 => panic!("on purpose"),
            3 => std::future::pending().await,
            _ => Ok(()),
        };
        consumer.timeout(millis(1)).dead_letters(&LETTERS).handle_async(handler).unwrap();
        for topic in [&A, &B] {
            bus.consumer(topic, "other").handle(|_| Err("refused".into())).unwrap();
            bus.publisher(topic).unwrap().publish_batch(&mut (0..5).collect()).await.unwrap();
        }
        bus.flush().await.unwrap();
        assert_eq!(letters.all(), [1, 2, 3]);
    });
}

#[test]
fn drops_and_a_cancelled_backlog_are_sent_too() {
    on_both_lanes(async |lane| {
        let ((bus, letters), gate) =
            (with_letters(lane.capacity(3).overflow(Overflow::DropOldest)), Gate::default());
        let consumer =
            bus.consumer(&A, "c").dead_letters(&LETTERS).handle(gate.handler(&Seen::new()));
        bus.consumer(&A, "other").handle(|_| Ok(())).unwrap();
        let publisher = bus.publisher(&A).unwrap();
        publisher.try_publish(0).unwrap();
        gate.wait_for(1);
        (1..=5).for_each(|n| publisher.try_publish(n).unwrap());
        let cancel = waiting(consumer.unwrap().cancel());
        gate.open();
        cancel.await;
        assert_eq!(letters.wait_for(5), [1, 2, 3, 4, 5]);
    });
}

#[test]
fn what_a_drain_gives_up_is_sent_and_drained() {
    on_both_lanes(async |lane| {
        let (bus, letters) = with_letters(lane);
        bus.consumer(&A, "c").dead_letters(&LETTERS).handle(|_| Ok(())).unwrap().pause();
        bus.publisher(&A).unwrap().publish_batch(&mut (0..50).collect()).await.unwrap();
        assert_eq!(bus.shutdown(AGES).await.abandoned(), 50);
        assert!(letters.all().into_iter().eq(0..50));
    });
}

#[test]
fn they_cannot_loop_and_the_hook_hears_of_each_failure() {
    for shape in ["own topic", "each other's", "sent back"] {
        on_both_lanes(async move |lane| {
            let rig = Rig::new(lane);
            let target = if shape == "own topic" { &A } else { &B };
            rig.consumer("c").dead_letters(target).handle(|_| Err("refused".into())).unwrap();
            let back = rig.a.clone();
            let handler = move |&n: &u32| match shape {
                "sent back" => Ok(back.publish_blocking(n)?),
                _ => Err("refused".into()),
            };
            rig.bus.consumer(&B, "letters").dead_letters(&A).handle(handler).unwrap();
            rig.publish([1]);
            rig.flush().await;
            assert_eq!(rig.failures(), [(Error, 1); 2], "{shape}");
        });
    }
}

#[test]
fn a_dead_letter_does_not_push_other_events_out_of_a_lossy_queue() {
    watched(|| {
        let rig = Rig::new(Lane::concurrent("lane").capacity(32).overflow(Overflow::DropOldest));
        let _stream = rig.consumer("c").dead_letters(&A).stream().unwrap();
        rig.publish(0..33);
        assert_eq!(rig.count("c", Operation::Dropped), 2, "the oldest, and then its dead letter");
    });
}

#[test]
fn each_event_of_a_failed_batch_is_sent_and_one_with_no_reader_is_reported() {
    paused(async {
        let rig = Rig::new(Lane::concurrent("lane"));
        let batches = rig.consumer("c").dead_letters(&B).batch(2, secs(1));
        batches.handle_async(async |_| Err("refused".into())).unwrap();
        rig.publish([1, 2]);
        rig.flush().await;
        assert_eq!(rig.failures(), [(NoConsumers, 1), (Error, 1), (NoConsumers, 2), (Error, 2)]);

        let error = rig.consumer("d").dead_letters(&LETTERS).handle(|_| Ok(())).unwrap_err();
        assert_eq!((error.kind(), rig.topic().consumers.len()), (ErrorKind::UnknownTopic, 1));
    });
}
