//! Logs and spans. Each test has a name of its own, by which it finds its lines.

use std::time::Instant;

use lanebus::{FailureKind, Lane};
use tracing::{Level, Span, info_span};

use crate::support::{B, Logs, Rig, Seen, millis, on_both_lanes, paused, secs, threaded, until};

#[test]
fn a_publisher_held_up_for_a_second_warns_of_the_consumer_at_fault() {
    for (lane, name) in [
        (Lane::blocking as fn(_) -> _, "stalled-blocking"),
        (Lane::concurrent, "stalled-concurrent"),
    ] {
        threaded(async move {
            let (logs, rig) = (Logs::about(name), Rig::new(lane(name).capacity(1)));
            rig.record("innocent");
            let (gate, ..) = rig.stick();
            rig.publish([1]);
            let publisher = rig.a.clone();
            let held_up = std::thread::spawn(move || publisher.publish_blocking(2));
            until(|| !logs.at(Level::WARN).is_empty());
            gate.open();
            held_up.join().unwrap().unwrap();

            let [warning] = &logs.at(Level::WARN)[..] else { panic!("several warnings") };
            let fields = ["consumer", "lane", "topic", "waited"].map(|field| warning.field(field));
            assert_eq!(fields, ["stuck", name, "a", "1s"]);
            assert!(warning.field("call_running_for").ends_with('s'));
        });
    }
}

#[test]
fn a_stall_on_a_blocking_lane_names_a_culprit_from_another_topic() {
    paused(async {
        let (logs, rig) = (Logs::about("shared"), Rig::new(Lane::blocking("shared").capacity(0)));
        rig.bus.consumer(&B, "innocent").handle(|_| Ok(())).unwrap();
        let (gate, ..) = rig.stick();
        rig.bus.publisher(&B).unwrap().publish_timeout(1, secs(2)).await.unwrap_err();
        gate.open();

        let warning = &logs.at(Level::WARN)[0];
        let fields = ["consumer", "consumer_topic", "topic"].map(|field| warning.field(field));
        assert_eq!(fields, ["stuck", "a", "b"]);
    });
}

#[test]
fn an_unread_stream_is_named_after_a_second_and_not_before() {
    paused(async {
        let (logs, rig) = (Logs::about("unread"), Rig::new(Lane::concurrent("lane").capacity(0)));
        let _stream = rig.consumer("unread").stream().unwrap();
        for (limit, warnings) in [(999, 0), (1001, 1)] {
            rig.a.publish_timeout(1, millis(limit)).await.unwrap_err();
            assert_eq!(logs.at(Level::WARN).len(), warnings);
        }
    });
}

#[test]
fn a_storm_of_failures_logs_a_line_a_second_and_hides_no_other_kind() {
    paused(async {
        let (logs, rig) = (Logs::about("stormy"), Rig::new(Lane::concurrent("lane")));
        let handler = async |n| match n {
            999 => panic!("on purpose"),
            _ => Err(format!("no {n}").into()),
        };
        rig.consumer("stormy").handle_async(handler).unwrap();
        let start = Instant::now();
        rig.publish(0..1000);
        rig.flush().await;

        let warnings = logs.at(Level::WARN);
        assert!(warnings.len() as u64 <= 3 + start.elapsed().as_secs());
        let fields = ["lane", "topic", "error"].map(|field| warnings[0].field(field));
        assert_eq!(fields, ["lane", "a", "no 0"]);
        assert_eq!(warnings.last().unwrap().field("error"), "panicked: on purpose");
        assert_eq!(rig.failures().len(), 1000, "the hook has no such limit");
    });
}

#[test]
fn a_consumers_coming_and_going_is_logged() {
    paused(async {
        let (logs, rig) = (Logs::about("visitor"), Rig::new(Lane::concurrent("lane")));
        rig.consumer("visitor").handle(|_| Ok(())).unwrap().cancel().await;
        let lines = logs.at(Level::DEBUG);
        let messages = lines.iter().map(|line| line.field("message"));
        assert!(messages.eq(["consumer registered", "consumer cancelled"]));
    });
}

/// Publishes in a span named "origin", and gives the span that each kind of handler ran in.
async fn spans_of_handlers(lane: Lane, names: [&str; 2]) -> Vec<Option<&'static str>> {
    let (rig, spans) = (Rig::new(lane), Seen::new());
    let current = || Span::current().metadata().map(|span| span.name());
    let (in_sync, in_async) = (spans.handler(), spans.clone());
    rig.consumer(names[0]).handle(move |_| in_sync(&current())).unwrap();
    let handler = move |_| {
        let record = in_async.handler();
        async move {
            tokio::task::yield_now().await;
            record(&current())
        }
    };
    rig.consumer(names[1]).handle_async(handler).unwrap();
    info_span!("origin").in_scope(|| rig.publish([1]));
    rig.flush().await;
    spans.all()
}

#[test]
fn on_a_traced_lane_the_handlers_span_follows_from_the_publishers() {
    on_both_lanes(async |lane| {
        let names = ["traced-sync", "traced-async"];
        let logs = names.map(Logs::about);
        assert_eq!(spans_of_handlers(lane.traced(), names).await, [Some("handle"); 2]);
        for logs in logs {
            let link = &logs.at(Level::INFO)[0];
            let fields = ["follows_from", "lane", "topic"].map(|field| link.field(field));
            assert_eq!(fields, ["origin", "lane", "a"]);
        }
    });
}

#[test]
fn other_lanes_make_no_spans() {
    on_both_lanes(async |lane| {
        let logs = Logs::about("untraced");
        assert_eq!(spans_of_handlers(lane, ["untraced", "other"]).await, [None; 2]);
        assert!(logs.at(Level::INFO).is_empty());
    });
}

#[test]
fn a_panic_in_the_subscriber_costs_one_delivery() {
    for is_async in [false, true] {
        on_both_lanes(async move |lane| {
            let (_installed, rig) = (Logs::about(Logs::POISON), Rig::new(lane.traced()));
            let consumer = rig.consumer(Logs::POISON);
            match is_async {
                true => consumer.handle_async(async |_| Ok(())).unwrap(),
                false => consumer.handle(|_| Ok(())).unwrap(),
            };
            rig.publish([1, 2]);
            rig.flush().await;
            assert_eq!(rig.failures(), [1, 2].map(|n| (FailureKind::Panic, n)));
        });
    }
}

#[test]
fn a_failure_is_logged_with_the_sources_of_its_error() {
    #[derive(Debug)]
    struct Scanning(std::fmt::Error);

    impl std::fmt::Display for Scanning {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("scanning")
        }
    }

    impl std::error::Error for Scanning {
        fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
            Some(&self.0)
        }
    }

    paused(async {
        let (logs, rig) = (Logs::about("sources"), Rig::new(Lane::concurrent("sources")));
        rig.consumer("c").handle_async(async |_| Err(Scanning(std::fmt::Error).into())).unwrap();
        rig.publish([1]);
        rig.flush().await;
        let expected = format!("scanning: {}", std::fmt::Error);
        assert_eq!(logs.at(Level::WARN)[0].field("error"), expected);
    });
}
