//! Access scopes beside the naive reference: `cargo bench --features scope --bench scope`.
//!
//! Each shape runs in a process of its own, so that its memory can be read from the system.
//! Arguments such as `100x1000` (clusters by namespaces in each) choose other shapes.

#[path = "scope/naive.rs"]
mod naive;

use std::hint::black_box;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs};

use fastrand::Rng;
use lanebus::scope::{Detail, Inventory, Scope};
use naive::{Op, Requirement, Selector};

const SHAPES: [&str; 4] = ["100x1000", "1x100000", "10000x10", "1000x1000"];
const KEYS: [&str; 5] = ["app.kubernetes.io/part-of", "crew", "site", "stage", "tier"];
const VALUES_PER_KEY: usize = 20;

fn main() {
    let asked: Vec<_> = env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    if let [shape] = &asked[..] {
        let (clusters, each) = shape.split_once('x').expect("a shape such as 100x1000");
        return measure(clusters.parse().unwrap(), each.parse().unwrap());
    }
    for shape in if asked.is_empty() { SHAPES.map(String::from).into() } else { asked } {
        assert!(Command::new(env::current_exe().unwrap()).arg(shape).status().unwrap().success());
    }
}

fn measure(clusters: usize, each: usize) {
    let rng = &mut Rng::with_seed(1);
    let (plain_inventory, plain_rules) = (inventory(rng, clusters, each), rules(rng));
    let rules = plain_rules.to_real();

    let memory_before = resident_bytes();
    let namespaces: Vec<_> =
        plain_inventory.namespaces.iter().map(naive::Namespace::to_real).collect();
    let start = Instant::now();
    let mut inventory = Inventory::from_parts(
        plain_inventory.clusters.iter().map(naive::Cluster::to_real),
        namespaces,
    );
    let load = start.elapsed();
    let mut scope = Scope::compute(&rules, &inventory);
    let memory = resident_bytes().zip(memory_before).map(|(after, before)| after - before);

    let expected = naive::compute(&plain_rules, &plain_inventory);
    assert!(naive::tree_of(&scope) == expected, "the two disagree");
    let included =
        expected.iter().flat_map(|cluster| &cluster.children).filter(|n| n.rule.is_some());
    println!("\n{clusters} clusters of {each} namespaces, {} included", included.count());

    let slow = median(|| drop(black_box(naive::compute(&plain_rules, &plain_inventory))));
    let bare = median(|| drop(black_box(Scope::compute(&rules, &inventory))));
    let full = median(|| {
        // All that STANDARD says, copied out, as the reference and StackRox give it.
        let scope = Scope::compute(&rules, &inventory);
        let mut nodes = Vec::with_capacity(clusters * (each + 1));
        for cluster in scope.clusters() {
            nodes.push((cluster.id(), cluster.name(), cluster.state()));
            cluster.namespaces().for_each(|it| nodes.push((it.id(), it.name(), it.state())));
        }
        black_box(nodes);
    });
    let json = median(|| {
        let scope = Scope::compute(&rules, &inventory);
        black_box(serde_json::to_vec(&scope.report(Detail::Standard)).unwrap());
    });

    let probes: Vec<_> =
        (0..1000).map(|_| rng.choice(&plain_inventory.namespaces).unwrap()).collect();
    let allows = median(|| {
        black_box(probes.iter().filter(|each| scope.allows(&each.cluster_id, &each.id)).count());
    }) / probes.len() as u32;

    // All that a change costs: the upsert, the new scope, the difference, and freeing the old one.
    let mut changes: Vec<_> = (0..2001)
        .map(|_| {
            let changed =
                rng.choice(&plain_inventory.namespaces).unwrap().to_real().with_labels(labels(rng));
            let start = Instant::now();
            inventory.upsert_namespace(changed);
            let next = scope.recompute(&inventory);
            black_box(next.diff_from(&scope));
            scope = next;
            start.elapsed()
        })
        .collect();
    changes.sort();
    let change = changes[changes.len() / 2];

    let times = |long: Duration, short| long.div_duration_f64(short);
    println!("  naive reference, STANDARD   {slow:>10.2?}");
    println!(
        "  compute and list, STANDARD  {full:>10.2?}   {:.1} times as fast",
        times(slow, full)
    );
    println!("    compute alone             {bare:>10.2?}");
    println!("    with JSON                 {json:>10.2?}");
    println!(
        "  one changed namespace       {change:>10.2?}   1/{:.0} of compute and list, 1/{:.0} of compute",
        times(full, change),
        times(bare, change)
    );
    println!("  allows                      {allows:>10.2?}");
    println!("  indexing the inventory      {load:>10.2?}");
    if let Some(bytes) = memory {
        println!("  memory for each namespace   {:>8} B", bytes / (clusters * each));
    }
}

/// Of at least three runs, and as many as fit in half a second.
fn median(mut run: impl FnMut()) -> Duration {
    let (mut times, begun) = (Vec::new(), Instant::now());
    while times.len() < 3 || begun.elapsed() < Duration::from_millis(500) {
        let start = Instant::now();
        run();
        times.push(start.elapsed());
    }
    times.sort();
    times[times.len() / 2]
}

/// `None` outside Linux.
fn resident_bytes() -> Option<usize> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.trim().strip_suffix(" kB")?.parse::<usize>().ok()? * 1024)
}

/// IDs are random and as long as a UUID, and namespaces come in no order.
fn inventory(rng: &mut Rng, clusters: usize, each: usize) -> naive::Inventory {
    let id = |rng: &mut Rng| format!("{:032x}-uid", rng.u128(..));
    let clusters: Vec<_> = (0..clusters)
        .map(|n| naive::Cluster { id: id(rng), name: format!("cluster-{n}"), labels: labels(rng) })
        .collect();
    let mut homes: Vec<_> =
        clusters.iter().flat_map(|home| (0..each).map(move |n| (home, n))).collect();
    rng.shuffle(&mut homes);
    let namespaces = homes.into_iter().map(|(home, n)| naive::Namespace {
        id: id(rng),
        name: format!("namespace-{n}"),
        cluster_id: home.id.clone(),
        cluster_name: home.name.clone(),
        labels: labels(rng),
    });
    naive::Inventory { namespaces: namespaces.collect(), clusters }
}

fn labels(rng: &mut Rng) -> naive::Labels {
    KEYS.into_iter().map(|key| (key.to_owned(), value(rng))).collect()
}

fn value(rng: &mut Rng) -> String {
    format!("value-{}", rng.usize(..VALUES_PER_KEY))
}

/// Narrow selectors, so that few clusters are included whole and most namespaces meet all ten.
fn rules(rng: &mut Rng) -> naive::Rules {
    let mut selector = |n: usize| {
        let last = [(Op::NotIn, 2), (Op::Exists, 0), (Op::NotIn, 2), (Op::NotExists, 0)][n % 4];
        let parts = [(Op::In, 2), (Op::In, 2), last].into_iter().enumerate();
        let requirements = parts.map(|(part, (op, count))| Requirement {
            key: KEYS[(n + part) % KEYS.len()].to_owned(),
            op,
            values: (0..count).map(|_| value(rng)).collect(),
        });
        Selector { requirements: requirements.collect() }
    };
    naive::Rules {
        cluster_label_selectors: (0..10).map(&mut selector).collect(),
        namespace_label_selectors: (0..10).map(&mut selector).collect(),
        ..naive::Rules::default()
    }
}
