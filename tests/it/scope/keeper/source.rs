//! Polling an inventory source.

use std::sync::Arc;
use std::time::Duration;

use lanebus::HandlerError;
use lanebus::scope::{Inventory, InventoryEvent, ScopeKeeper};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::{Rig, SECOND};
use crate::scope::{fjord, staged};

type Poll = oneshot::Sender<Result<Inventory, HandlerError>>;

/// The polls of a source, for the test to answer.
struct Polls(mpsc::UnboundedReceiver<Poll>);

impl Polls {
    async fn next(&mut self) -> Poll {
        timeout(600 * SECOND, self.0.recv()).await.expect("no poll").unwrap()
    }

    async fn answer(&mut self, answer: Result<Inventory, HandlerError>) {
        self.next().await.send(answer).unwrap();
    }
}

fn start() -> (Rig, Polls) {
    let (asked, polls) = mpsc::unbounded_channel();
    let rig = Rig::start(ScopeKeeper::builder().source(move || {
        let (poll, answer) = oneshot::channel();
        asked.send(poll).unwrap();
        async { answer.await? }
    }));
    (rig, Polls(polls))
}

fn live(ids: &[&str]) -> Inventory {
    Inventory::from_parts([fjord()], ids.iter().map(|id| staged(id, "live")))
}

#[tokio::test(start_paused = true)]
async fn failures_back_off_while_the_last_good_scope_stays_and_ages() {
    let start_time = Instant::now();
    let (mut rig, mut polls) = start();
    polls.answer(Ok(live(&["a"]))).await;
    assert_eq!(rig.next_update().await, "live +c1/a");

    for second in [60, 61, 63, 67, 75, 91, 123] {
        polls.answer(Err("the API server is down".into())).await;
        assert_eq!(start_time.elapsed(), second * SECOND);
        assert_eq!(rig.keeper.age(), second * SECOND);
        assert_eq!(rig.metric("scope_age_seconds"), Some(second.into()));
        assert!(rig.allows("a"));
    }
    let poll = polls.next().await;
    assert_eq!(
        rig.metric(r#"pubsub_ticker_consecutive_failures{ticker="scope.source"}"#),
        Some(7.0)
    );
    poll.send(Ok(live(&["b"]))).unwrap();
    assert_eq!(rig.next_update().await, "live +c1/b -c1/a");
    assert_eq!(rig.keeper.age(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn events_neither_wait_out_a_backoff_nor_cut_it_short() {
    let (mut rig, mut polls) = start();
    for _ in 0..7 {
        polls.answer(Err("down".into())).await;
    }
    rig.stage("a", "live").await;
    assert_eq!(rig.next_update().await, "live +c1/a");
    assert!(polls.0.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_slow_listing_does_not_undo_the_events_that_overtook_it() {
    let (mut rig, mut polls) = start();
    polls.answer(Ok(live(&["a", "b"]))).await;
    assert_eq!(rig.next_update().await, "live +c1/a +c1/b");

    let slow = polls.next().await;
    rig.stage("a", "dev").await;
    // The keeper never had this one, but the listing does.
    rig.publish(InventoryEvent::RemoveNamespace {
        cluster_id: "c1".into(),
        namespace_id: "c".into(),
    })
    .await;
    assert_eq!(rig.next_update().await, "live -c1/a");
    sleep(5 * SECOND).await;
    slow.send(Ok(live(&["a", "b", "c", "d"]))).unwrap();
    assert_eq!(rig.next_update().await, "live +c1/d");
    assert!(rig.keeper.age() >= 5 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn there_is_no_inventory_until_a_listing_or_a_resync() {
    let (rig, mut polls) = start();
    polls.answer(Err(HandlerError::permanent("forbidden"))).await;
    rig.stage("a", "live").await;
    sleep(100 * SECOND).await;
    assert_eq!((rig.keeper.inventory(), rig.keeper.age()), (None, 100 * SECOND));
    assert!(polls.0.is_empty());

    rig.publish(InventoryEvent::Resync(live(&["b"]))).await;
    rig.flush().await;
    assert_eq!((rig.keeper.inventory(), rig.keeper.age()), (Some(live(&["b"])), Duration::ZERO));
}

#[tokio::test(start_paused = true)]
async fn a_poll_that_hangs_is_dropped_at_its_timeout_and_at_shutdown() {
    let start_time = Instant::now();
    let (rig, mut polls) = start();
    let first = polls.next().await;
    let second = polls.next().await;
    assert_eq!(start_time.elapsed(), 31 * SECOND);
    assert!(first.is_closed() && !second.is_closed());
    assert!(rig.bus.shutdown(SECOND).await.is_clean());
    assert!(second.is_closed());
}

#[tokio::test(start_paused = true)]
async fn a_poll_can_be_asked_for() {
    let (mut rig, mut polls) = start();
    polls.answer(Ok(live(&["a"]))).await;
    rig.next_update().await;
    let asked = Instant::now();
    rig.keeper.poll_now();
    polls.next().await;
    assert_eq!(asked.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn polling_outlives_the_handle_and_a_panic_but_not_the_bus() {
    let calls = Arc::new(Mutex::new(0));
    let counted = Arc::clone(&calls);
    let Rig { bus, keeper, mut updates, .. } =
        Rig::start(ScopeKeeper::builder().source(move || {
            *counted.lock() += 1;
            assert!(*counted.lock() > 1, "the first poll panics");
            async { Ok(live(&["a"])) }
        }));
    drop(keeper);
    assert!(super::promptly(updates.recv()).await.is_some());
    drop(bus);
    sleep(600 * SECOND).await;
    assert_eq!((*calls.lock(), Arc::strong_count(&calls)), (2, 1));
}
