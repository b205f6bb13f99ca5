use std::future::{pending, ready};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use lanebus::prometheus::Registry;
use lanebus::pull_secrets::TlsDecision::*;
use lanebus::pull_secrets::{ProbeAnswer, Store, TlsDecision, TlsPolicy, TlsProbe};
use tokio::time::{Instant, advance, sleep, timeout};

use super::metrics::samples;
use super::{apply, image, pod, updated};

const SECOND: Duration = Duration::from_secs(1);

/// The hosts that a probe was asked about.
type Asked = Arc<Mutex<Vec<String>>>;

/// A probe that takes a second, and does what the host's first label says.
fn probe() -> (TlsProbe, Asked) {
    let asked = Asked::default();
    let log = Arc::clone(&asked);
    let probe = TlsProbe::new(move |host: String| {
        log.lock().unwrap().push(host.clone());
        async move {
            sleep(SECOND).await;
            match host.split('.').next().unwrap() {
                "plain" => Ok(ProbeAnswer::PlaintextOnly),
                "fails" => Err("connection refused"),
                "hangs" => pending().await,
                "panics" => panic!("a fault in the probe"),
                _ => Ok(ProbeAnswer::Tls),
            }
        }
    });
    (probe, asked)
}

fn store_with(policy: TlsPolicy) -> Store {
    let store = Store::with_tls_policy(policy);
    apply(&store, [updated("prod/shop/a", &[("http://*.test", "u"), ("*.test:5000", "u")])]);
    store
}

async fn decide(store: &Store, host: &str) -> TlsDecision {
    let image = image(&format!("{host}/app"));
    let found = store.lookup(&pod(&["a"]), &image);
    timeout(3600 * SECOND, found[0].tls(&image)).await.expect("the decision hung")
}

#[tokio::test(start_paused = true)]
async fn http_in_a_key_does_not_allow_plain_text() {
    assert_eq!(decide(&store_with(TlsPolicy::new()), "plain.test").await, RequiredByDefault);
}

#[tokio::test(start_paused = true)]
async fn a_choice_needs_no_probe_and_requiring_tls_wins() {
    let (probe, asked) = probe();
    let policy = TlsPolicy::new()
        .require_tls("plain.test".parse().unwrap())
        .allow_plaintext("*.test".parse().unwrap())
        .probe(probe);
    let store = store_with(policy);
    assert_eq!(decide(&store, "plain.test").await, RequiredByChoice);
    assert_eq!(decide(&store, "secure.test").await, PlaintextByChoice);
    assert_eq!(decide(&store, "secure.test:5000").await, RequiredByProbe);
    assert_eq!(*asked.lock().unwrap(), ["secure.test:5000"]);
}

#[tokio::test(start_paused = true)]
async fn only_positive_evidence_from_a_probe_allows_plain_text() {
    let store = store_with(TlsPolicy::new().probe(probe().0.timeout(2 * SECOND)));
    let registry = Registry::new();
    store.register_metrics(&registry).unwrap();
    for (host, expected, allowed, seconds) in [
        ("plain.test", PlaintextByProbe, true, 1),
        ("secure.test", RequiredByProbe, false, 1),
        ("fails.test", RequiredAfterFailedProbe, false, 1),
        ("panics.test", RequiredAfterFailedProbe, false, 1),
        ("hangs.test", RequiredAfterFailedProbe, false, 2),
    ] {
        let start = Instant::now();
        let decision = decide(&store, host).await;
        assert_eq!((decision, decision.allows_plaintext()), (expected, allowed), "{host}");
        assert_eq!(start.elapsed(), seconds * SECOND, "{host}");
    }
    assert_eq!(
        samples(&registry)[7..],
        [
            r#"pull_secrets_tls_probes_total{result="error"} 2"#,
            r#"pull_secrets_tls_probes_total{result="plaintext"} 1"#,
            r#"pull_secrets_tls_probes_total{result="timeout"} 1"#,
            r#"pull_secrets_tls_probes_total{result="tls"} 1"#,
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn answers_and_failures_are_cached_for_their_own_lifetimes() {
    for (host, lifetime) in [("plain.test", 100), ("fails.test", 10)] {
        let (probe, asked) = probe();
        let probe = probe.cache_answers_for(100 * SECOND).cache_failures_for(10 * SECOND);
        let store = store_with(TlsPolicy::new().probe(probe));
        let first = decide(&store, host).await;
        advance((lifetime - 1) * SECOND).await;
        assert_eq!(decide(&store, host).await, first);
        assert_eq!(asked.lock().unwrap().len(), 1, "{host}");
        advance(SECOND).await;
        decide(&store, host).await;
        assert_eq!(asked.lock().unwrap().len(), 2, "{host}");
    }
}

#[tokio::test(start_paused = true)]
async fn expired_evidence_does_not_outlive_a_failed_probe() {
    let answers = Mutex::new(vec![Err("no route"), Ok(ProbeAnswer::PlaintextOnly)]);
    let probe = TlsProbe::new(move |_| ready(answers.lock().unwrap().pop().unwrap()));
    let store = store_with(TlsPolicy::new().probe(probe));
    assert_eq!(decide(&store, "a.test").await, PlaintextByProbe);
    advance(15 * 60 * SECOND).await;
    assert_eq!(decide(&store, "a.test").await, RequiredAfterFailedProbe);
}

#[tokio::test(start_paused = true)]
async fn callers_share_one_probe_of_a_host_and_hosts_do_not_wait_for_each_other() {
    let (probe, asked) = probe();
    let store = store_with(TlsPolicy::new().probe(probe));
    let start = Instant::now();
    let decisions = tokio::join!(
        decide(&store, "plain.test"),
        decide(&store, "plain.test"),
        decide(&store, "secure.test")
    );
    assert_eq!(decisions, (PlaintextByProbe, PlaintextByProbe, RequiredByProbe));
    assert_eq!((asked.lock().unwrap().len(), start.elapsed()), (2, SECOND));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_caller_does_not_strand_the_next() {
    let store = store_with(TlsPolicy::new().probe(probe().0));
    let impatient = timeout(SECOND / 2, decide(&store, "plain.test"));
    let (first, second) = tokio::join!(biased; impatient, decide(&store, "plain.test"));
    assert!(first.is_err());
    assert_eq!(second, PlaintextByProbe);
}

#[tokio::test(start_paused = true)]
async fn the_cache_forgets_the_oldest_hosts_when_it_is_full() {
    let (probe, asked) = probe();
    let store = store_with(TlsPolicy::new().probe(probe.cache_answers_for(Duration::MAX)));
    for host in 0..=4096 {
        decide(&store, &format!("h{host}.test")).await;
    }
    decide(&store, "h4000.test").await;
    decide(&store, "h0.test").await;
    assert_eq!(asked.lock().unwrap()[4097..], ["h0.test"]);
}

#[tokio::test(start_paused = true)]
async fn an_integration_vouches_for_no_image_that_it_does_not_cover() {
    let store = store_with(TlsPolicy::new().allow_plaintext("localhost".parse().unwrap()));
    assert_eq!(store.integrations()[0].tls(&image("localhost/app")).await, RequiredByDefault);
}

#[tokio::test(start_paused = true)]
async fn respelling_a_host_does_not_escape_the_choice_to_require_tls() {
    let policy = ["plain.test", "Other.test:443", "[fd00::1]"]
        .into_iter()
        .fold(TlsPolicy::new(), |policy, key| policy.require_tls(key.parse().unwrap()))
        .allow_plaintext("*.test".parse().unwrap())
        .probe(probe().0);
    let store = store_with(policy);
    let keys = ["*.test", "*.test:443", "*.test:0443", "*.test:5000", "*"].map(|key| (key, "u"));
    apply(&store, [updated("prod/shop/a", &keys)]);
    for host in ["PLAIN.test", "plain.test:443", "plain.test:0443", "other.test", "[FD00:0::1]"] {
        assert_eq!(decide(&store, host).await, RequiredByChoice, "{host}");
    }
    assert_eq!(decide(&store, "plain.test:5000").await, PlaintextByProbe);
}
