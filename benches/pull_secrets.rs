//! Lookup time as the store grows, on generated secrets.
//!
//! `cargo bench --features pull-secrets --bench pull_secrets`

use std::hint::black_box;
use std::time::Instant;

use lanebus::pull_secrets::{
    Change, ImageName, ObjectRef, PullSecret, SecretType, Store, Workload,
};

const SIZES: [usize; 2] = [1_000, 100_000];
const SECRETS_PER_NAMESPACE: usize = 10;
const CALLS: usize = 30_000;
const ROUNDS: usize = 21;
const IMAGE: &str = "reg.acme.test/team/app:1.2";
const BODY: &[u8] = br#"{"auths": {
    "reg.acme.test": {"username": "bob", "password": "generated"},
    "https://index.docker.io/v1/": {"username": "eve", "password": "generated"}
}}"#;

fn main() {
    let image: ImageName = IMAGE.parse().expect("a valid name");
    let stores = SIZES.map(|secrets| {
        let (store, namespaces) = (Store::new(), secrets / SECRETS_PER_NAMESPACE);
        let start = Instant::now();
        resync(&store, namespaces);
        println!("resync of {secrets} secrets: {:.1?}", start.elapsed());
        (store, namespaces)
    });

    println!("ns a lookup at {SIZES:?} secrets, median of {ROUNDS} rounds:");
    // The first two touch as much memory at either size; the last shows the CPU's cache.
    for (label, asked) in
        [("one namespace", 1), ("100 namespaces", 100), ("every namespace", usize::MAX)]
    {
        let nanos = median_nanos(stores.each_ref().map(|(store, namespaces)| {
            let (pods, image) = (shuffled_pods(*namespaces, asked), &image);
            move |call: usize| {
                let found = store.lookup(black_box(&pods[call % pods.len()]), black_box(image));
                assert_eq!(found.len(), 2);
            }
        }));
        println!("  pods in {label}: {nanos:.0?}");
    }
    let [nanos] = median_nanos([|_| assert!(black_box(IMAGE).parse::<ImageName>().is_ok())]);
    println!("ns to parse an image name: {nanos:.0}");
}

fn resync(store: &Store, namespaces: usize) {
    store.apply(&Change::resync_started("prod", 1));
    for namespace in 0..namespaces {
        for secret in 0..SECRETS_PER_NAMESPACE {
            let source = ObjectRef::new("prod", format!("ns-{namespace}"), format!("s-{secret}"));
            let secret = PullSecret::parse(source, SecretType::DockerConfigJson, BODY);
            store.apply(&Change::secret_updated(secret));
        }
    }
    let outcome = store.apply(&Change::resync_finished("prod", 1));
    assert_eq!(outcome.reprocess().map(|request| request.targets().len()), Some(2 * namespaces));
}

fn shuffled_pods(namespaces: usize, count: usize) -> Vec<Workload> {
    let mut order = Vec::from_iter(0..namespaces);
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let pod = |namespace| {
        Workload::new("prod", format!("ns-{namespace}")).with_pull_secrets(["s-1", "s-7"])
    };
    order.iter().take(count).map(pod).collect()
}

/// The subjects take turns, so that the machine's drift falls on all alike.
fn median_nanos<const N: usize>(subjects: [impl Fn(usize); N]) -> [f64; N] {
    let mut rounds = [[0.0; ROUNDS]; N];
    for round in 0..ROUNDS {
        for (subject, times) in subjects.iter().zip(&mut rounds) {
            let start = Instant::now();
            (0..CALLS).for_each(subject);
            times[round] = start.elapsed().as_secs_f64() * 1e9 / CALLS as f64;
        }
    }
    rounds.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[ROUNDS / 2]
    })
}
