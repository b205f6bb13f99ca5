//! What programs rely on in the public types. The compiler checks the bounds.

use std::cell::Cell;
use std::error::Error as StdError;
use std::fmt::Debug;
use std::hash::Hash;
use std::num::ParseIntError;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::rc::Rc;

use futures_util::Stream;
use lanebus::channel::{IntoIter, Iter, Receiver, RecvError, SendError, Sender, TryIter};
use lanebus::link::{AttemptId, Link, LinkBuilder, LinkStats};
use lanebus::snapshot::*;
use lanebus::*;

use crate::support::AGES;

macro_rules! all_are {
    ($bounds:tt: $($kind:ty),+ $(,)?) => { $(all_are!(@one $bounds $kind);)+ };
    (@one [$($bound:tt)+] $kind:ty) => {
        const _: () = {
            const fn check<T: $($bound)+>() {}
            check::<$kind>();
        };
    };
}

/// An event with no more than the bus asks for: it is not even `Debug`.
#[derive(Clone)]
struct Bare;

all_are!([Send + Sync + Debug + Clone + 'static]:
    Bus, WeakBus, Topic<Bare>, Publisher<Bare>, ShutdownReport, HandlerError, Backoff, RetryTicker,
    WeakRetryTicker, Tick, StopReason, Request<u8, Cell<u8>>, Link<Bare, Cell<u8>>, LinkStats, Sender<Cell<u8>>,
    Receiver<Cell<u8>>, Snapshot, LaneSnapshot, TopicSnapshot, ConsumerSnapshot, QueueSnapshot,
    TickerSnapshot, Counts,
);
all_are!([Send + Sync + Debug]:
    BusBuilder, Lane, TopicConfig<Bare>, ConsumerBuilder<Bare>, Subscription, EventStream<Bare>,
    Receipt, Failure<'static>, RetryTickerBuilder, LinkBuilder<Bare, Bare>, Iter<'static, u8>,
    IntoIter<u8>, TryIter<'static, u8>,
);
all_are!([UnwindSafe + RefUnwindSafe]: Sender<Cell<u8>>, Receiver<Cell<u8>>);
all_are!([PartialEq]: Backoff, Error, ShutdownReport, Tick);
all_are!([Send + Sync + Debug + Copy + Eq + Hash]:
    ErrorKind, PublishErrorKind, RequestErrorKind, FailureKind, Operation, TickReason, TickOutcome,
    TickerState, AttemptId, Overflow, LaneKind, BusState,
);
all_are!([StdError + Send + Sync + 'static]:
    Error, PublishError<Bare>, RequestError, FailureKind, SendError<Bare>, RecvError,
);
all_are!([StdError]: PublishError<Rc<Bare>>, SendError<Rc<Bare>>);
all_are!([Stream<Item = Bare> + Unpin]: EventStream<Bare>, Receiver<Bare>);
all_are!([Future<Output = Result<(), FailureKind>> + Unpin]: Receipt);

/// Every future can be spawned.
const _: () = {
    fn send(_: impl Future + Send) {}

    let _ = |bus: Bus, subscription: Subscription, mut stream: EventStream<Bare>| {
        send(bus.flush());
        send(bus.shutdown(AGES));
        send(bus.closing());
        send(subscription.cancel());
        send(stream.recv());
    };
    let _ = |publisher: Publisher<Bare>| {
        send(publisher.publish(Bare));
        send(publisher.publish_timeout(Bare, AGES));
        send(publisher.publish_tracked(Bare));
        send(publisher.publish_batch(&mut Vec::new()));
    };
    let _ = |sender: Sender<Cell<u8>>, receiver: Receiver<Cell<u8>>| {
        send(sender.send(Cell::new(0)));
        send(sender.closed());
        send(receiver.recv());
        send(receiver.recv_many(&mut Vec::new(), 1));
    };
    let _ = |asker: Publisher<Request<Bare, Bare>>, request: Request<Bare, Bare>| {
        send(asker.request(Bare, AGES));
        send(request.caller_gone());
    };
    let _ = |ticker: RetryTicker, link: Link<Bare, Bare>| {
        send(ticker.stop());
        send(ticker.stopped());
        send(link.request(Bare, AGES));
    };
};

#[test]
fn any_error_or_string_becomes_a_handler_error_that_may_be_retried() {
    let parse_error = "x".parse::<u8>().unwrap_err();
    let error = HandlerError::from(parse_error.clone());
    assert!(!error.is_permanent());
    assert_eq!(error.to_string(), parse_error.to_string());
    assert_eq!(error.downcast_ref::<ParseIntError>(), Some(&parse_error));
    assert!(error.downcast_ref::<std::io::Error>().is_none());

    for error in [HandlerError::from("text"), String::from("text").into()] {
        assert_eq!((error.to_string().as_str(), error.is_permanent()), ("text", false));
    }
}

#[test]
fn a_permanent_error_keeps_its_type_and_its_clones_are_permanent() {
    let error = HandlerError::permanent("x".parse::<u8>().unwrap_err());
    for error in [error.clone(), error] {
        assert!(error.is_permanent());
        assert!(error.downcast_ref::<ParseIntError>().is_some());
    }
}

#[test]
fn errors_do_not_print_the_value_that_they_hand_back() {
    const SECRETS: Topic<&str> = Topic::new("secrets");
    let bus = Bus::builder().lane(Lane::concurrent("lane").topic(&SECRETS)).build().unwrap();
    let publisher = bus.publisher(&SECRETS).unwrap();
    drop(bus);
    let unpublished = publisher.try_publish("hunter2").unwrap_err();
    let unsent = channel::bounded(0).0.try_send("hunter2").unwrap_err();

    let printed = format!("{unpublished} {unpublished:?} {unsent} {unsent:?}");
    assert!(!printed.contains("hunter2"), "{printed}");
}

#[test]
fn a_failure_displays_its_place_and_its_cause() {
    const JOBS: Topic<u32> = Topic::new("jobs");
    let (lines, printed) = channel::unbounded();
    let bus = Bus::builder()
        .lane(Lane::blocking("lane").topic(&JOBS))
        .on_failure(move |failure| lines.try_send(failure.to_string()).unwrap())
        .build()
        .unwrap();
    let jobs = bus.publisher(&JOBS).unwrap();
    let line_of = |job| {
        jobs.try_publish(job).unwrap();
        printed.recv_blocking_timeout(std::time::Duration::from_secs(60)).unwrap()
    };
    assert_eq!(line_of(1), r#"topic "jobs": the topic has no consumer"#);
    bus.consumer(&JOBS, "worker").handle(|_| Err("jammed".into())).unwrap();
    let expected = r#"consumer "worker" of topic "jobs": the handler returned an error: jammed"#;
    assert_eq!(line_of(2), expected);
}

#[test]
fn a_handler_error_shows_each_of_its_sources_once_and_can_be_passed_on() {
    #[derive(Debug)]
    struct Context(String, Box<dyn StdError + Send + Sync>);

    impl std::fmt::Display for Context {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str(&self.0)
        }
    }

    impl StdError for Context {
        fn source(&self) -> Option<&(dyn StdError + 'static)> {
            Some(&*self.1)
        }
    }

    let root = HandlerError::permanent("disk full").into_error();
    let repeats = Context("writing: disk full".into(), root.into());
    let error = HandlerError::from(Context("scanning".into(), repeats.into()));
    assert_eq!(error.to_string(), "scanning");
    assert_eq!(format!("{error:#}"), "scanning: writing: disk full");
    assert!(error.is_permanent());

    let pass_on = || -> Result<(), Box<dyn StdError>> { Err(error)? };
    let boxed = pass_on().unwrap_err();
    assert_eq!(
        [boxed.to_string(), boxed.source().unwrap().to_string()],
        ["scanning", "writing: disk full"]
    );
}
