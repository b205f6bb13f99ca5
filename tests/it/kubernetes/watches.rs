//! Failures, backoff, staleness and setting up.

use lanebus::kubernetes::k8s_openapi::api::core::v1::Node;
use lanebus::kubernetes::kube::Api;
use lanebus::kubernetes::{ErrorKind, Watch, WatchState, WatchStatus, Watcher, WatcherBuilder};
use lanebus::prometheus::Registry;
use lanebus::pull_secrets::{self, Store, StoreConsumer};
use lanebus::{Backoff, Bus, Lane, Subscription, Topic};
use serde_json::json;
use tokio::time::sleep;

use super::describe;
use super::mock::{Answer, Mock, event, events, is_watch, list, object};
use crate::support::{AGES, Scrape, Seen, millis, paused, secs};

const EVENTS: Topic<String> = Topic::new("events");

struct Rig {
    mock: Mock,
    bus: Bus,
    seen: Seen<String>,
    consumer: Subscription,
}

impl Rig {
    fn new(answer: impl Fn(usize, &str) -> Answer + Send + Sync + 'static) -> Self {
        let bus = Bus::builder().lane(Lane::concurrent("lane").capacity(1).topic(&EVENTS));
        let (bus, seen) = (bus.build().unwrap(), Seen::new());
        let consumer =
            bus.consumer(&EVENTS, "recorder").handle_async(seen.async_handler()).unwrap();
        Self { mock: Mock::new(answer), bus, seen, consumer }
    }

    fn nodes(&self) -> Watch<Node> {
        Watch::new("nodes", Api::all(self.mock.client()))
    }

    fn builder(&self) -> WatcherBuilder {
        let backoff = Backoff::exponential(secs(1)).cap(secs(30));
        Watcher::builder(&self.bus).backoff(backoff).watch_map(self.nodes(), &EVENTS, describe)
    }

    fn start(&self) -> Watcher {
        self.builder().start().unwrap()
    }

    /// The seconds at which first pages were asked for.
    fn lists(&self) -> Vec<u64> {
        let requests = self.mock.requests().into_iter();
        requests
            .filter(|(_, it)| !is_watch(it) && !it.contains("continue"))
            .map(|it| it.0)
            .collect()
    }
}

fn status(watcher: &Watcher) -> WatchStatus {
    watcher.statuses().remove(0)
}

fn refusal(code: u16) -> Answer {
    Answer::Whole(code, json!({"kind": "Status", "code": code}).to_string())
}

#[test]
fn however_far_a_failing_attempt_gets_the_next_waits_longer() {
    type Script = fn(usize, &str) -> Answer;
    let scripts: [(Script, ErrorKind); 8] = [
        (
            |_, it| match is_watch(it) {
                true => Answer::Whole(
                    200,
                    event("BOOKMARK", json!({"metadata": {"resourceVersion": "7"}})),
                ),
                false => list([], ""),
            },
            ErrorKind::Connection,
        ),
        (|_, _| refusal(401), ErrorKind::Unauthorized),
        (|_, _| refusal(500), ErrorKind::Server),
        (
            |_, it| {
                if it.contains("continue") { refusal(410) } else { list([object("a")], "more") }
            },
            ErrorKind::Expired,
        ),
        (|_, it| if is_watch(it) { refusal(403) } else { list([], "") }, ErrorKind::Forbidden),
        (
            |_, it| if is_watch(it) { Answer::Whole(200, String::new()) } else { list([], "") },
            ErrorKind::Connection,
        ),
        (
            |_, it| if is_watch(it) { events("<html>\n") } else { list([], "") },
            ErrorKind::InvalidResponse,
        ),
        (
            |_, it| match is_watch(it) {
                true => events(event("ADDED", object("a")) + &event("ERROR", json!({"code": 410}))),
                false => list([], ""),
            },
            ErrorKind::Expired,
        ),
    ];
    for (script, cause) in scripts {
        paused(async move {
            let rig = Rig::new(script);
            let watcher = rig.start();
            sleep(secs(100)).await;
            assert_eq!(rig.lists(), [0, 1, 3, 7, 15, 31, 61, 91], "{cause:?}");
            assert_eq!(status(&watcher).errors(cause), 8);
        });
    }
}

#[test]
fn a_watch_that_runs_its_course_resumes_from_its_bookmark_and_resets_the_backoff() {
    paused(async {
        let rig = Rig::new(|n, _| match n {
            3 => list([], ""),
            4 => Answer::Open(
                event("BOOKMARK", json!({"metadata": {"resourceVersion": "99"}})),
                secs(15),
            ),
            _ => refusal(500),
        });
        let _watcher = rig.start();
        sleep(secs(24)).await;
        assert_eq!(rig.lists(), [0, 1, 3, 7, 23]);
        let requests = rig.mock.requests();
        assert!(
            requests[4].1.contains("timeoutSeconds=15")
                && requests[4].1.ends_with("resourceVersion=7")
        );
        assert!(requests[5].1.ends_with("resourceVersion=99"));
    });
}

#[test]
fn a_watch_that_is_closed_after_each_change_is_opened_about_once_a_second() {
    paused(async {
        let bookmark = |n: usize| {
            event("BOOKMARK", json!({"metadata": {"resourceVersion": (100 + n).to_string()}}))
        };
        let rig = Rig::new(
            move |n, _| if n == 0 { list([], "") } else { Answer::Whole(200, bookmark(n)) },
        );
        let _watcher = rig.start();
        sleep(secs(10)).await;
        assert_eq!((rig.lists(), rig.mock.requests().len()), (vec![0], 13));
    });
}

#[test]
fn nothing_is_removed_until_a_relist_is_whole() {
    paused(async {
        let mut again = object("c");
        again["metadata"]["uid"] = json!("another");
        let rig = Rig::new(move |n, _| match n {
            0 => list(["a", "b", "c"].map(object), ""),
            2 | 7 => list([object("a")], "more"),
            4 => Answer::Whole(200, "{}".into()),
            5 => Answer::Whole(
                200,
                json!({"kind": "Status", "metadata": {"resourceVersion": "7"}}).to_string(),
            ),
            6 => Answer::Whole(200, r#"{"metadata": {"resourceVersion": "7"}, "items": ["#.into()),
            8 => list([again.clone(), json!(7)], ""),
            9 => events(""),
            _ => refusal(500),
        });
        let watcher = rig.start();
        sleep(secs(30)).await;
        assert_eq!(rig.seen.all()[4..], ["finished", "started", "+a"]);
        sleep(secs(2)).await;
        assert_eq!(rig.seen.all()[7..], ["started", "+a", "-c", "+c", "-b", "finished"]);
        assert_eq!((status(&watcher).objects(), status(&watcher).relists()), (2, 1));
    });
}

#[test]
fn silence_is_timed_out_before_an_answer_and_within_one() {
    paused(async {
        let rig = Rig::new(|n, request| match n {
            0 => Answer::Silence,
            1 => events(r#"{"items": ["#),
            3 => Answer::Silence,
            _ if is_watch(request) => events(""),
            _ => list([], ""),
        });
        let watcher = rig.start();
        sleep(secs(140)).await;
        assert_eq!(rig.lists(), [0, 31, 63, 97, 135]);
        assert_eq!(status(&watcher).errors(ErrorKind::TimedOut), 4);
    });
}

#[test]
fn a_page_that_is_too_large_is_asked_for_in_smaller_ones() {
    paused(async {
        let rig = Rig::new(|_, it| {
            if it.ends_with("limit=25") { list([object("a")], "") } else { Answer::Endless }
        });
        let watcher = rig.start();
        sleep(millis(1)).await;
        assert_eq!(rig.seen.all(), ["started", "+a", "finished"]);
        let error = status(&watcher).last_error().unwrap().to_string();
        assert_eq!(error, "the API server sent an object of over 64 MiB");
    });
}

#[test]
fn it_is_stale_after_a_minute_with_no_contact_and_says_why() {
    paused(async {
        let rig = Rig::new(|n, request| match n {
            2..=8 => refusal(403),
            _ if is_watch(request) => Answer::Open(String::new(), secs(15)),
            _ => list([object("a")], ""),
        });
        let (watcher, registry) = (rig.start(), Registry::new());
        watcher.register_metrics(&registry).unwrap();
        let value = |name: &str, labels| {
            Scrape::of_registry(&registry).value(&format!("kubernetes_watch_{name}"), labels)
        };
        assert_eq!(
            status(&watcher).problem().unwrap().to_string(),
            "no whole list yet: it is still listing"
        );
        assert_eq!(value("synced", "watch=nodes"), 0.0);

        sleep(secs(74)).await;
        assert_eq!((status(&watcher).problem(), value("stale", "cause=forbidden")), (None, 0.0));
        sleep(secs(3)).await;
        let problem = status(&watcher).problem().unwrap().to_string();
        assert!(
            problem.starts_with("no contact for 62 s: the API server answered `list` with 403"),
            "{problem}"
        );
        let values =
            ["synced", "last_contact_age_seconds", "objects_current"].map(|name| value(name, ""));
        assert_eq!(values, [1.0, 62.0, 1.0]);
        assert_eq!(
            [value("stale", "cause=forbidden"), value("errors_total", "cause=forbidden")],
            [1.0, 7.0]
        );

        // A cluster in which nothing changes is not stale.
        sleep(AGES).await;
        assert_eq!((status(&watcher).problem(), value("relists_total", "")), (None, 1.0));
        drop(watcher);
        assert!(registry.gather().is_empty());
    });
}

#[test]
fn a_watch_that_its_consumer_holds_up_is_stale_and_loses_nothing() {
    paused(async {
        let changes = ["a", "b", "c"].map(|name| event("ADDED", object(name))).join("\r\n");
        let rig = Rig::new(move |n, _| match n {
            0 => list([], ""),
            1 => Answer::Open(String::new(), secs(15)),
            _ => events(&changes),
        });
        let watcher = rig.start();
        watcher.synced().await.unwrap();
        rig.consumer.pause();
        sleep(secs(76)).await;
        assert_eq!(status(&watcher).problem().unwrap().kind(), ErrorKind::Behind);
        rig.consumer.resume();
        sleep(secs(1)).await;
        assert_eq!(rig.seen.all(), ["started", "finished", "+a", "+b", "+c"]);
        assert_eq!(status(&watcher).problem(), None);
    });
}

#[test]
fn it_stops_when_told_or_dropped_with_its_bus_and_after_a_panic() {
    paused(async {
        let rig = Rig::new(|_, _| Answer::Silence);
        let is_stopped = |watcher: &Watcher| {
            status(watcher).state() == WatchState::Stopped && status(watcher).is_stale()
        };

        let watcher = rig.start();
        watcher.stop().await;
        assert!(is_stopped(&watcher));
        assert_eq!(watcher.synced().await.unwrap_err().kind(), ErrorKind::Stopped);
        assert_eq!(
            watcher.watch_synced("pods").await.unwrap_err().kind(),
            ErrorKind::InvalidOption
        );

        drop(rig.start());
        sleep(AGES).await;
        assert_eq!(rig.lists(), [0; 0]);

        let watcher = rig.start();
        assert!(rig.bus.shutdown(AGES).await.is_clean());
        assert!(watcher.synced().await.is_err() && is_stopped(&watcher));

        let rig = Rig::new(|_, _| list([], ""));
        let watcher =
            Watcher::builder(&rig.bus).watch_map(rig.nodes(), &EVENTS, |_| panic!("on purpose"));
        let watcher = watcher.start().unwrap();
        assert!(watcher.synced().await.is_err() && is_stopped(&watcher));
    });
}

#[test]
fn a_setting_that_cannot_work_is_an_error_that_names_it() {
    paused(async {
        let rig = Rig::new(|_, _| Answer::Silence);
        for (builder, message) in [
            (Watcher::builder(&rig.bus), "at least one watch"),
            (rig.builder().timeout(secs(1)), "a `timeout` of 1s is outside"),
            (rig.builder().stale_after(secs(29)), "`stale_after` is 29s"),
            (
                rig.builder().watch_map(rig.nodes(), &EVENTS, describe),
                r#""nodes" is empty or taken"#,
            ),
            (rig.builder().pull_secrets(rig.mock.client(), "c1"), "pull-secrets.changes"),
        ] {
            let error = builder.start().unwrap_err();
            assert!(
                error.kind() == ErrorKind::InvalidOption && error.to_string().contains(message),
                "{error}"
            );
        }
        let (registry, watchers) = (
            Registry::new(),
            ["", "north-", ""].map(|it| rig.builder().name_prefix(it).start().unwrap()),
        );
        let registered =
            watchers.each_ref().map(|it| it.register_metrics(&registry).map_err(|it| it.kind()));
        assert_eq!(registered, [Ok(()), Ok(()), Err(ErrorKind::Metrics)]);
    });
}

#[test]
fn only_pull_secrets_are_asked_for_and_a_late_removal_spares_the_other_types_successor() {
    paused(async {
        let secret = |key: &str, body: serde_json::Value| {
            let body = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, body.to_string());
            let metadata =
                json!({"namespace": "shop", "name": "regcred", "uid": key, "resourceVersion": "8"});
            json!({"metadata": metadata, "data": {key: body}})
        };
        let login = |name| json!({"reg.acme.test": {"username": name, "password": "pw"}});
        let (old, new) = (
            secret(".dockerconfigjson", json!({"auths": login("old")})),
            secret(".dockercfg", login("new")),
        );
        let mock = Mock::new(move |_, request| match request {
            _ if request.contains("dockercfg") && !is_watch(request) => list([new.clone()], ""),
            _ if request.contains("dockerconfigjson") && request.ends_with("Version=7") => {
                Answer::Open(event("BOOKMARK", object("")), secs(5))
            }
            _ if request.contains("dockerconfigjson") && is_watch(request) => {
                events(event("MODIFIED", old.clone()) + &event("DELETED", old.clone()))
            }
            _ if is_watch(request) => events(""),
            _ => list([], ""),
        });
        let (bus, store) =
            (Bus::builder().lane(pull_secrets::lane()).build().unwrap(), Store::new());
        StoreConsumer::new(&store).start(&bus).unwrap();
        let _watcher = Watcher::builder(&bus).pull_secrets(mock.client(), "c1").start().unwrap();
        sleep(secs(10)).await;
        assert_eq!(store.integrations()[0].credentials().username(), "new");

        let for_secrets = mock.requests().into_iter().filter(|(_, it)| it.contains("/secrets"));
        let are_narrowed =
            for_secrets.map(|(_, it)| it.contains("fieldSelector=type%3Dkubernetes.io%2Fdocker"));
        assert_eq!(Vec::from_iter(are_narrowed), [true; 5]);
    });
}
