//! The link against a seeded peer that drops, delays, duplicates and reorders.

use std::collections::HashSet;

use futures_util::future::join_all;
use lanebus::link::{AttemptId, Link, LinkStats};
use lanebus::{Backoff, channel};
use tokio::time::sleep;

use crate::support::{AGES, Seen, millis, paused, secs};

const CALLS: u32 = 100;
type Echo = Link<u32, (AttemptId, u32)>;

/// What the peer should find counted, from its own record of what it did.
async fn misbehave(
    seed: u64,
    link: &Echo,
    requests: channel::Receiver<(AttemptId, u32)>,
    accepted: &Seen<(AttemptId, u32)>,
) -> LinkStats {
    let (mut random, mut ids) = (fastrand::Rng::with_seed(seed), HashSet::new());
    let mut expected = LinkStats::default();
    while let Some((id, body)) = requests.recv().await {
        assert!(ids.insert(id), "an ID was used twice");
        // Odd delays, so that none ties with the timeout of a second.
        let delays: Vec<_> =
            (0..random.u8(..4)).map(|_| millis(random.u64(..1000) * 2 + 1)).collect();
        let replies = delays.len() as u64;
        expected.attempts += 1;
        if delays.iter().any(|&delay| delay < secs(1)) {
            expected.replies += 1;
            expected.duplicate_replies += replies - 1;
        } else {
            expected.timeouts += 1;
            expected.stale_replies += replies;
        }
        for delay in delays {
            let (link, accepted) = (link.clone(), accepted.clone());
            tokio::spawn(async move {
                sleep(delay).await;
                if link.reply(id, (id, body)) {
                    accepted.push((id, body));
                }
            });
        }
    }
    expected
}

#[test]
fn every_call_gets_its_own_answer_and_every_reply_is_accounted_for() {
    for seed in 0..20 {
        paused(async move {
            let ((wire, requests), accepted) = (channel::unbounded(), Seen::new());
            let sender = wire.clone();
            let send =
                move |id, n| std::future::ready(sender.try_send((id, n)).map_err(Into::into));
            let builder = Echo::builder("lossy").timeout(secs(1));
            let link = builder.backoff(Backoff::exponential(millis(50)).cap(secs(2))).build(send);
            let link = link.unwrap();

            let calls = async {
                let answers = join_all((0..CALLS).map(|n| link.request(n, AGES))).await;
                sleep(AGES).await;
                wire.close();
                answers.into_iter().map(Result::unwrap).collect::<Vec<_>>()
            };
            let (answers, expected) =
                tokio::join!(calls, misbehave(seed, &link, requests, &accepted));

            let mut accepted = accepted.all();
            accepted.sort_by_key(|&(_, body)| body);
            assert!(answers.iter().map(|&(_, body)| body).eq(0..CALLS), "seed {seed}");
            assert_eq!(answers, accepted, "seed {seed}");
            assert_eq!(link.stats(), expected, "seed {seed}");
            assert!(expected.stale_replies > 0 && expected.duplicate_replies > 0);
        });
    }
}
