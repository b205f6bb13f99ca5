use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use lanebus::pull_secrets::{
    self, CHANGES, Change, Error, ErrorKind, REPROCESS, ReprocessRequest, Store, StoreConsumer,
};
use lanebus::{Bus, EventStream, Lane, Overflow, Publisher, Subscription};
use tokio::runtime::Handle;
use tokio::time::{Instant, advance, timeout};
use tracing::Dispatch;
use tracing::subscriber::NoSubscriber;

use super::secrecy::{assert_no_password, leaky_changes};
use super::{HOST, IMAGE, all_users, at, parse, pod, targets, updated, users};

const HOLD_LIMIT: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(60);

struct Rig {
    bus: Bus,
    store: Store,
    subscription: Subscription,
    changes: Publisher<Change>,
    requests: EventStream<ReprocessRequest>,
    errors: Arc<Mutex<Vec<Error>>>,
}

impl Rig {
    fn new() -> Self {
        Self::on(Lane::concurrent("secrets"))
    }

    fn on(lane: Lane) -> Self {
        let errors = Arc::new(Mutex::new(Vec::new()));
        let reported = Arc::clone(&errors);
        let bus = Bus::builder()
            .lane(lane.topic(&CHANGES))
            .lane(Lane::concurrent("scans").topic(&REPROCESS))
            .on_failure(move |failure| {
                let error = failure.error().and_then(|error| error.downcast_ref::<Error>());
                reported.lock().unwrap().extend(error.cloned());
            })
            .build()
            .unwrap();
        let store = Store::new();
        let consumer = StoreConsumer::new(&store).hold_limit(HOLD_LIMIT);
        Self {
            subscription: consumer.start(&bus).unwrap(),
            changes: bus.publisher(&CHANGES).unwrap(),
            requests: bus.consumer(&REPROCESS, "scanner").stream().unwrap(),
            bus,
            store,
            errors,
        }
    }

    /// Publishes the changes, and returns the targets of each request that has come by their end.
    async fn send(&mut self, changes: impl IntoIterator<Item = Change>) -> Vec<Vec<String>> {
        let sending = async {
            for change in changes {
                self.changes.publish(change).await.unwrap();
            }
            self.bus.flush().await.unwrap();
        };
        timeout(PATIENCE, sending).await.expect("the bus hung");
        std::iter::from_fn(|| self.requests.try_recv().ok())
            .map(|request| targets(&request))
            .collect()
    }

    async fn next_request(&mut self) -> Option<Vec<String>> {
        let request = timeout(PATIENCE, self.requests.recv()).await.ok()?;
        Some(targets(&request.expect("the bus closed")))
    }
}

/// What this thread logs.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    fn capture() -> (Self, impl Sized) {
        // While only one subscriber exists, tracing lets another test's thread turn a log line off.
        let second = Dispatch::new(NoSubscriber::new());
        let log = Self::default();
        let writer = log.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_writer(move || writer.clone());
        (log, (tracing::subscriber::set_default(subscriber.finish()), second))
    }

    fn text(&self) -> String {
        String::from_utf8(self.0.lock().unwrap().clone()).unwrap()
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn events_keep_the_store_current_on_either_kind_of_lane() {
    for lane in [Lane::blocking("secrets"), Lane::concurrent("secrets")] {
        let mut rig = Rig::on(lane);
        let account = Change::service_account_updated(at("prod/shop/default"), ["a"]);
        let secret = |login| updated("prod/shop/a", &[(HOST, login)]);
        assert_eq!(rig.send([account, secret("bob:1")]).await, [["prod shop reg.acme.test"]]);
        assert_eq!(users(&rig.store, &pod(&[]), IMAGE), ["bob"]);
        assert!(rig.send([secret("bob:1")]).await.is_empty());
        assert_eq!(rig.send([secret("bob:2")]).await, [["prod shop reg.acme.test"]]);
        assert!(rig.send([Change::secret_deleted(at("prod/shop/a"))]).await.is_empty());
        assert!(all_users(&rig.store).is_empty());
        assert!(rig.bus.shutdown(PATIENCE).await.is_clean());
    }
}

#[tokio::test(start_paused = true)]
async fn a_resync_of_ten_thousand_secrets_gives_one_request_at_its_end() {
    let mut rig = Rig::new();
    let secrets = (0..10_000).map(|n| updated(&format!("prod/ns{}/s{n}", n % 500), &[(HOST, "u")]));
    assert!(
        rig.send([Change::resync_started("prod", 1)].into_iter().chain(secrets)).await.is_empty()
    );
    let requests = rig.send([Change::resync_finished("prod", 1)]).await;
    assert_eq!(requests.iter().map(Vec::len).collect::<Vec<_>>(), [500]);
    assert_eq!(rig.store.integrations().len(), 10_000);
    assert_eq!(rig.next_request().await, None);
}

#[tokio::test(start_paused = true)]
async fn a_stalled_resync_holds_requests_only_for_the_limit_and_removes_nothing() {
    let mut rig = Rig::new();
    rig.send([updated("prod/shop/old", &[(HOST, "old")]), Change::resync_started("prod", 1)]).await;
    for namespace in ["x", "y"] {
        let start = Instant::now();
        assert!(
            rig.send([updated(&format!("prod/{namespace}/a"), &[("a.test", "new")])])
                .await
                .is_empty()
        );
        advance(HOLD_LIMIT / 2).await;
        // Neither more changes nor another attempt puts the release off.
        let more = [
            Change::resync_started("prod", 2),
            updated(&format!("prod/{namespace}/b"), &[("b.test", "new")]),
        ];
        assert!(rig.send(more).await.is_empty());
        let expected = ["a.test", "b.test"].map(|key| format!("prod {namespace} {key}"));
        assert_eq!(rig.next_request().await.unwrap(), expected);
        assert_eq!(start.elapsed(), HOLD_LIMIT);
    }
    assert_eq!(users(&rig.store, &pod(&["old"]), IMAGE), ["old"]);
    assert_eq!(rig.next_request().await, None);
}

#[tokio::test]
async fn a_stalled_resync_is_released_on_a_blocking_lane_too() {
    let mut rig = Rig::on(Lane::blocking("secrets"));
    let hasty = StoreConsumer::new(&Store::new()).name("hasty").hold_limit(Duration::ZERO);
    timeout(PATIENCE, rig.subscription.cancel()).await.unwrap();
    rig.subscription = hasty.start(&rig.bus).unwrap();
    for change in [Change::resync_started("prod", 1), updated("prod/shop/a", &[("a.test", "u")])] {
        rig.changes.try_publish(change).unwrap();
    }
    assert_eq!(rig.next_request().await.unwrap(), ["prod shop a.test"]);
}

#[tokio::test(start_paused = true)]
async fn a_finished_resync_leaves_no_timer_to_cut_the_next_one_short() {
    let mut rig = Rig::new();
    let resync =
        |id, login| [Change::resync_started("prod", id), updated("prod/shop/a", &[(HOST, login)])];
    rig.send(resync(1, "u:1").into_iter().chain([Change::resync_finished("prod", 1)])).await;
    advance(HOLD_LIMIT / 2).await;
    let start = Instant::now();
    rig.send(resync(2, "u:2")).await;
    assert!(rig.next_request().await.is_some());
    assert_eq!(start.elapsed(), HOLD_LIMIT);
}

#[tokio::test(start_paused = true)]
async fn bad_entries_reach_the_failure_hook_and_good_ones_the_store() {
    let mut rig = Rig::new();
    let bad: String = (0..12).map(|n| format!(r#""bad{n}.test": 1, "#)).collect();
    let body = format!(r#"{{"auths": {{{bad} "a.test": {{"username": "a"}}}}}}"#);
    let changes =
        [Change::secret_updated(parse("prod/shop/a", &body)), Change::resync_finished("prod", 1)];
    assert_eq!(rig.send(changes).await, [["prod shop a.test"]]);
    assert_eq!(all_users(&rig.store), ["a"]);

    let errors = rig.errors.lock().unwrap();
    let kinds: Vec<_> = errors.iter().map(Error::kind).collect();
    assert_eq!(kinds, [ErrorKind::InvalidEntry, ErrorKind::UnknownResync]);
    let message = errors[0].to_string();
    assert!(
        message.ends_with(r#"entry "bad9.test" is a number, not an object; and 2 more"#),
        "{message}"
    );
}

#[tokio::test(start_paused = true)]
async fn shutdown_drains_changes_reports_what_is_held_and_leaves_no_task() {
    let (log, _capturing) = Log::capture();
    let mut rig = Rig::new();
    for change in [
        Change::resync_started("stalled", 1),
        updated("stalled/shop/a", &[("a.test", "u")]),
        updated("prod/shop/a", &[("a.test", "u")]),
    ] {
        rig.changes.try_publish(change).unwrap();
    }
    assert!(rig.bus.shutdown(PATIENCE).await.is_clean());
    assert_eq!(rig.next_request().await.unwrap(), ["prod shop a.test"]);
    assert!(
        log.text().contains(r#"held requests to reprocess cluster="stalled""#),
        "{}",
        log.text()
    );
    tokio::task::yield_now().await;
    assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
    assert!(rig.store.apply(&Change::resync_overdue("stalled")).reprocess().is_some());
}

#[tokio::test(start_paused = true)]
async fn no_password_reaches_the_buss_log_hook_or_metrics() {
    let (log, _capturing) = Log::capture();
    for change in leaky_changes() {
        // A new bus each time, since one bus logs failures at a limited rate.
        let mut rig = Rig::new();
        let requests = rig.send([change]).await;
        let errors = rig.errors.lock().unwrap();
        assert_no_password(&format!("{errors:?} {requests:?} {}", rig.bus.metrics_text()));
    }
    assert!(log.text().contains("is not base64"), "{}", log.text());
    assert_no_password(&log.text());
}

#[tokio::test(start_paused = true)]
async fn no_change_is_lost_on_a_concurrent_lane_that_drops() {
    let mut rig = Rig::on(Lane::concurrent("secrets").capacity(1).overflow(Overflow::DropOldest));
    let secrets = (0..20).map(|n| updated(&format!("prod/shop/s{n}"), &[(HOST, "u")]));
    assert_eq!(rig.send(secrets).await.len(), 20);
}

#[tokio::test]
async fn a_blocking_lane_that_drops_is_refused() {
    let lane = Lane::blocking("secrets").overflow(Overflow::DropNewest);
    let bus = Bus::builder().lane(lane.topic(&CHANGES).topic(&REPROCESS)).build().unwrap();
    let error = StoreConsumer::new(&Store::new()).start(&bus).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidOption);
    assert!(
        error.to_string().starts_with(r#"lane "secrets" has the policy DropNewest"#),
        "{error}"
    );
}

#[tokio::test]
async fn a_missing_topic_is_an_error_that_names_it() {
    let bus = Bus::builder().lane(Lane::concurrent("secrets").topic(&CHANGES)).build().unwrap();
    let error = StoreConsumer::new(&Store::new()).start(&bus).unwrap_err();
    assert!(error.to_string().contains("reprocess"), "{error}");
    assert!(error.to_string().contains("`pull_secrets::lane()`"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn the_modules_own_lane_is_all_that_the_consumer_needs() {
    let bus = Bus::builder().lane(pull_secrets::lane()).build().unwrap();
    let mut requests = bus.consumer(&REPROCESS, "scanner").stream().unwrap();
    StoreConsumer::new(&Store::new()).start(&bus).unwrap();
    let change = updated("prod/shop/a", &[("a.test", "u")]);
    bus.publisher(&CHANGES).unwrap().try_publish(change).unwrap();
    let request = timeout(PATIENCE, requests.recv()).await.unwrap().unwrap();
    assert_eq!(targets(&request), ["prod shop a.test"]);
}

#[tokio::test(start_paused = true)]
async fn a_bus_that_has_shut_down_is_refused() {
    let bus = Bus::builder().lane(pull_secrets::lane()).build().unwrap();
    bus.shutdown(PATIENCE).await;
    let error = StoreConsumer::new(&Store::new()).start(&bus).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Closed);
}
