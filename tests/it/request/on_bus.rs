//! Requests that travel on the bus.

use lanebus::RequestErrorKind::{Closed, Failed, NoReply, TimedOut};
use lanebus::{Backoff, Bus, HandlerError, Lane, Overflow, Publisher, Request, Topic};
use tokio::time::{Instant, sleep};

use crate::support::{AGES, Seen, millis, on_both_lanes, paused, secs, until, waiting, watched};

type Question = Request<u32, u32>;
const QUESTIONS: Topic<Question> = Topic::new("questions");

/// The hook makes the bus keep copies of requests, which must not keep a caller waiting.
fn bus_with(lane: Lane) -> (Bus, Publisher<Question>) {
    let bus = Bus::builder().lane(lane.topic(&QUESTIONS)).on_failure(|_| {}).build().unwrap();
    let asker = bus.publisher(&QUESTIONS).unwrap();
    (bus, asker)
}

#[test]
fn tasks_and_threads_get_their_answers() {
    on_both_lanes(async |lane| {
        let (bus, asker) = bus_with(lane);
        let double = |request: &Question| {
            request.reply(request.body() * 2);
            Ok(())
        };
        bus.consumer(&QUESTIONS, "doubler").handle(double).unwrap();
        assert_eq!(asker.request(1, AGES).await.unwrap(), 2);
        assert_eq!(asker.request_blocking(2, std::time::Duration::MAX).unwrap(), 4);
    });
}

#[test]
fn the_first_answer_wins() {
    paused(async {
        let (bus, asker) = bus_with(Lane::concurrent("lane"));
        let streams = ["x", "y"].map(|name| bus.consumer(&QUESTIONS, name).stream().unwrap());
        let asking = waiting(asker.request(0, AGES));
        let [x, y] = streams.map(|mut stream| stream.try_recv().unwrap());
        assert_eq!([y.reply(1), x.reply(2), y.fail("late")], [true, false, false]);
        assert_eq!(asking.await.unwrap(), 1);
    });
}

#[test]
fn a_handler_may_keep_a_request_and_answer_later() {
    on_both_lanes(async |lane| {
        let ((bus, asker), kept) = (bus_with(lane), Seen::new());
        bus.consumer(&QUESTIONS, "keeper").handle(kept.handler()).unwrap();
        let asking = waiting(asker.request(0, AGES));
        bus.flush().await.unwrap();
        assert!(kept.all()[0].fail(HandlerError::permanent("no")));
        let error = asking.await.unwrap_err();
        assert_eq!((error.kind(), &*error.to_string()), (Failed, "the request failed: no"));
    });
}

#[test]
fn the_limit_covers_the_wait_for_room_and_for_the_answer() {
    paused(async {
        let (bus, asker) = bus_with(Lane::concurrent("lane").capacity(1));
        let mut stream = bus.consumer(&QUESTIONS, "c").stream().unwrap();
        for n in [1, 2] {
            let start = Instant::now();
            assert_eq!(asker.request(n, secs(7)).await.unwrap_err().kind(), TimedOut);
            assert_eq!(start.elapsed(), secs(7));
        }
        assert_eq!(asker.request_blocking(3, millis(5)).unwrap_err().kind(), TimedOut);
        assert_eq!(*stream.try_recv().unwrap().body(), 1);
        assert!(stream.try_recv().is_err(), "the others never got in");
    });
}

#[test]
fn a_request_that_nobody_answers_fails_at_once() {
    on_both_lanes(async |lane| {
        let (bus, asker) = bus_with(lane);
        let error = asker.request(0, AGES).await.unwrap_err();
        assert_eq!(error.kind(), NoReply);
        assert!(error.to_string().contains("no consumer"));

        let silent = |request: &Question| {
            assert_ne!(*request.body(), 2, "on purpose");
            Ok(())
        };
        bus.consumer(&QUESTIONS, "c").filter(|r| *r.body() != 3).handle(silent).unwrap();
        for n in [1, 2, 3] {
            assert_eq!(asker.request(n, AGES).await.unwrap_err().kind(), NoReply);
        }
    });
}

#[test]
fn a_request_that_is_dropped_or_abandoned_fails_at_once_and_says_why() {
    paused(async {
        let (bus, asker) =
            bus_with(Lane::concurrent("lane").capacity(1).overflow(Overflow::DropOldest));
        let stream = bus.consumer(&QUESTIONS, "c").stream().unwrap();
        let (dropped, abandoned) =
            (waiting(asker.request(1, AGES)), waiting(asker.request(2, AGES)));
        drop(stream);
        for (asking, why) in [(dropped, "dropped"), (abandoned, "abandoned")] {
            let error = asking.await.unwrap_err();
            assert!(error.kind() == NoReply && error.to_string().contains(why), "{error}");
        }
    });
}

#[test]
fn the_caller_gets_the_error_of_the_handlers_last_attempt() {
    on_both_lanes(async |lane| {
        let (bus, asker) = bus_with(lane);
        let mut attempts = 0;
        let refuse = move |_| {
            attempts += 1;
            async move { Err(format!("attempt {attempts}").into()) }
        };
        let consumer = bus.consumer(&QUESTIONS, "c").retry(3, Backoff::exponential(millis(1)));
        consumer.handle_async(refuse).unwrap();
        let error = asker.request(0, AGES).await.unwrap_err();
        assert_eq!(error.kind(), Failed);
        let error = error.into_handler_error();
        assert_eq!((&*error.to_string(), error.is_permanent()), ("attempt 3", false));
    });
}

#[test]
fn a_permanent_error_stays_permanent_through_either_conversion() {
    on_both_lanes(async |lane| {
        let (bus, asker) = bus_with(lane);
        let refuse = |_: &Question| Err(HandlerError::permanent(std::fmt::Error));
        bus.consumer(&QUESTIONS, "c").handle(refuse).unwrap();
        let error = asker.request(0, AGES).await.unwrap_err();
        for error in [error.clone().into_handler_error(), error.into()] {
            assert!(error.is_permanent() && error.downcast_ref::<std::fmt::Error>().is_some());
        }
    });
}

#[test]
fn one_consumers_error_does_not_beat_anothers_later_answer() {
    paused(async {
        let (bus, asker) = bus_with(Lane::concurrent("lane"));
        bus.consumer(&QUESTIONS, "broken").handle_async(async |_| Err("no".into())).unwrap();
        let slow = async |request: Question| {
            sleep(secs(5)).await;
            request.reply(7);
            Ok(())
        };
        bus.consumer(&QUESTIONS, "slow").handle_async(slow).unwrap();
        assert_eq!(asker.request(0, AGES).await.unwrap(), 7);
    });
}

#[test]
fn a_request_on_a_retained_topic_or_a_closed_bus_fails_at_once() {
    paused(async {
        let lane = Lane::concurrent("lane").topic(QUESTIONS.retain_last());
        let bus = Bus::builder().lane(lane).build().unwrap();
        let error = bus.publisher(&QUESTIONS).unwrap().request(0, AGES).await.unwrap_err();
        assert!(error.kind() == Failed && error.to_string().contains("remove `retain_last`"));

        let (_, asker) = bus_with(Lane::concurrent("lane"));
        assert_eq!(asker.request(0, AGES).await.unwrap_err().kind(), Closed);
    });
}

#[test]
fn a_consumer_can_see_that_the_caller_has_gone() {
    paused(async {
        let (bus, asker) = bus_with(Lane::concurrent("lane"));
        let mut stream = bus.consumer(&QUESTIONS, "c").stream().unwrap();
        let asking = waiting(asker.request(0, secs(10)));
        sleep(secs(4)).await;
        let request = stream.try_recv().unwrap();
        assert_eq!((request.is_caller_gone(), request.time_left()), (false, secs(6)));

        let gone = waiting(request.caller_gone());
        drop(asking);
        gone.await;
        assert!(request.is_caller_gone() && !request.reply(1));
    });
}

#[test]
fn a_blocking_request_outlives_its_callers_runtime() {
    const ASK: Topic<Request<u32, u32>> = Topic::new("ask");

    watched(|| {
        let bus =
            Bus::builder().lane(Lane::concurrent("lane").capacity(0).topic(&ASK)).build().unwrap();
        let mut server = bus.consumer(&ASK, "server").stream().unwrap();
        let asker = bus.publisher(&ASK).unwrap();
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let handle = runtime.handle().clone();
        drop(runtime);

        let _entered = handle.enter();
        let unanswered = asker.request_blocking(1, millis(5)).unwrap_err();
        assert_eq!(unanswered.kind(), TimedOut);
        let serving = std::thread::spawn(move || {
            until(|| bus.snapshot().topic("ask").unwrap().waiting_publishers == 1);
            server.recv_blocking().unwrap().reply(3)
        });
        assert_eq!(asker.request_blocking(2, AGES).unwrap(), 3);
        assert!(serving.join().unwrap());
    });
}
