//! What a refresher still notices while its attempts hang or fail.

use std::sync::Arc;

use lanebus::certs::{MemoryStore, Source, Store};

use super::rig::*;
use super::support::*;

/// The default backoff's retries come at about 10 and 20 min, so none is near.
const DEEP_IN_A_BACKOFF: std::time::Duration = MINUTE.saturating_mul(12);

#[tokio::test(start_paused = true)]
async fn a_clock_jump_ends_a_backoff_or_a_hung_attempt_within_a_minute() {
    let outages = [(Answer::Fail, DEEP_IN_A_BACKOFF), (Answer::Hang, SECOND)];
    for (answer, outage) in outages {
        for jumped_to in [epoch() + 2 * DAY, epoch() - 5 * HOUR] {
            let mut rig = Rig::new();
            rig.signer.will([answer.clone()]);
            let _server = rig.start(rig.server());
            rig.no_renewal_for(outage).await;
            let calls = rig.signer.calls();

            rig.signer.will([Answer::Sign]);
            rig.clock.jump_to(jumped_to);
            rig.renewal_within(MINUTE + INSTANT).await;
            rig.no_renewal_for(HOUR).await;
            assert_eq!(rig.signer.calls(), calls + 1);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_certificate_stored_during_a_backoff_is_used_and_renewed_on_time() {
    let (mut rig, store) = (Rig::new(), MemoryStore::new());
    rig.signer.will([Answer::Fail]);
    let _server = rig.start(rig.server().store(store.clone()));
    rig.no_renewal_for(DEEP_IN_A_BACKOFF).await;

    let by_hand = issue(&rig.signer.ca, &NAMES, 4 * MINUTE);
    store.save(&by_hand).await.unwrap();
    let loaded = rig.renewal_within(MINUTE + INSTANT).await;
    assert_eq!(loaded.certificate(), by_hand.certificate());

    rig.signer.will([Answer::Sign]);
    let renewed = rig.renewal_within(2 * MINUTE).await;
    assert_eq!(renewed.source(), Source::Issuer);
}

#[tokio::test(start_paused = true)]
async fn looks_during_a_backoff_do_not_pass_for_successes_or_outlive_the_refresher() {
    let (mut rig, store) = (Rig::new(), Arc::new(MemoryStore::new()));
    rig.signer.will([Answer::Fail]);
    let server = rig.start(rig.server().store(store.clone()));
    rig.no_renewal_for(DEEP_IN_A_BACKOFF).await;
    let ticker = &rig.bus.snapshot().tickers[0];
    assert_eq!((ticker.consecutive_failures, rig.signer.calls()), (6, 6));

    within(INSTANT, server.stop()).await;
    rig.no_renewal_for(INSTANT).await;
    assert_eq!(Arc::strong_count(&store), 1);
    let runtime = tokio::runtime::Handle::current();
    assert_eq!(runtime.metrics().num_alive_tasks(), 0);
}
