//! Random histories, checked against a model that keeps flat lists and has its own table of
//! which key fits which image. Names repeat across namespaces and clusters on purpose.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use lanebus::pull_secrets::{Change, FindingKind, Store, Workload};

use super::{at, image, manual, secret, targets};

const CLUSTERS: [&str; 2] = ["a", "b"];
const NAMESPACES: [&str; 2] = ["a", "b"];
const NAMES: [&str; 3] = ["a", "b", "default"];
/// In the order that they are tried.
const KEYS: [&str; 4] = ["y.test", "x.test/team", "x.test", "*.test"];
const IMAGES: [(&str, &[&str]); 4] = [
    ("x.test/team/app", &["x.test/team", "x.test", "*.test"]),
    ("x.test/app", &["x.test", "*.test"]),
    ("y.test/team/app", &["y.test", "*.test"]),
    ("widget", &[]),
];

type Path = [&'static str; 3];
/// Key and user name. The user name spells out the source, so a leak cannot pass for a match.
type Entries = Vec<(&'static str, String)>;

#[derive(Default)]
struct Model {
    secrets: BTreeMap<Path, Entries>,
    accounts: BTreeMap<Path, Vec<&'static str>>,
    managed_elsewhere: BTreeSet<Path>,
    cluster_wide: Vec<Path>,
    manual: Entries,
    resyncs: BTreeMap<&'static str, Resync>,
}

#[derive(Default)]
struct Resync {
    id: u64,
    secrets: BTreeSet<Path>,
    accounts: BTreeSet<Path>,
    held: BTreeSet<String>,
}

fn pick<T: Copy>(rng: &mut Rng, from: &[T]) -> T {
    from[rng.usize(..from.len())]
}

fn some_names(rng: &mut Rng) -> Vec<&'static str> {
    (0..rng.usize(..4)).map(|_| pick(rng, &NAMES)).collect()
}

fn some_path(rng: &mut Rng) -> Path {
    [pick(rng, &CLUSTERS), pick(rng, &NAMESPACES), pick(rng, &NAMES)]
}

impl Model {
    /// Makes a random change, and returns it with the targets that it should ask for.
    fn step(&mut self, rng: &mut Rng) -> (Change, BTreeSet<String>) {
        let path @ [cluster, ..] = some_path(rng);
        let object = at(&path.join("/"));
        let mut due = BTreeSet::new();
        let change = match rng.usize(..24) {
            0..10 => self.update_secret(rng, path, &mut due),
            10 => {
                self.secrets.remove(&path);
                Change::secret_deleted(object)
            }
            11..15 => {
                self.accounts.insert(path, some_names(rng));
                if let Some(resync) = self.resyncs.get_mut(cluster) {
                    resync.accounts.insert(path);
                }
                Change::service_account_updated(object, self.accounts[&path].clone())
            }
            15 => {
                self.accounts.remove(&path);
                Change::service_account_deleted(object)
            }
            16 => {
                if !self.cluster_wide.contains(&path) {
                    self.cluster_wide.push(path);
                    for (key, _) in self.secrets.get(&path).cloned().unwrap_or_default() {
                        self.ask(path, key, &mut due);
                    }
                }
                Change::marked_cluster_wide(object)
            }
            17..20 => {
                self.cluster_wide.retain(|marked| *marked != path);
                Change::unmarked_cluster_wide(object)
            }
            20 => {
                let key = pick(rng, &KEYS);
                let entry = (key, format!("manual {key}"));
                if !self.manual.contains(&entry) {
                    self.manual.push(entry.clone());
                    due.insert(format!("* * {key}"));
                }
                Change::manual_updated(manual(key, key, &entry.1))
            }
            21 => {
                let held = self.resyncs.remove(cluster).unwrap_or_default().held;
                let id = rng.u64(..2);
                self.resyncs.insert(cluster, Resync { id, held, ..Resync::default() });
                Change::resync_started(cluster, id)
            }
            _ => self.finish_resync(cluster, rng.u64(..2), &mut due),
        };
        (change, due)
    }

    fn update_secret(&mut self, rng: &mut Rng, path: Path, due: &mut BTreeSet<String>) -> Change {
        let name = path.join("/");
        let entry = |key| rng.bool().then(|| (key, format!("{name} {key} v{}", rng.u8(..2))));
        let entries: Entries = KEYS.into_iter().filter_map(entry).collect();
        let before = self.secrets.insert(path, entries.clone()).unwrap_or_default();
        for (key, _) in entries.iter().filter(|entry| !before.contains(entry)) {
            self.ask(path, key, due);
        }
        if let Some(resync) = self.resyncs.get_mut(path[0]) {
            resync.secrets.insert(path);
        }
        let mut written: Vec<_> = entries.iter().map(|(key, user)| (*key, user.as_str())).collect();
        rng.shuffle(&mut written);
        let secret = secret(&name, &written);
        if rng.usize(..8) == 0 {
            self.managed_elsewhere.insert(path);
            Change::secret_updated(secret.managed_elsewhere())
        } else {
            self.managed_elsewhere.remove(&path);
            Change::secret_updated(secret)
        }
    }

    fn finish_resync(
        &mut self,
        cluster: &'static str,
        id: u64,
        due: &mut BTreeSet<String>,
    ) -> Change {
        if self.resyncs.get(cluster).is_some_and(|open| open.id == id) {
            let resync = self.resyncs.remove(cluster).unwrap();
            self.secrets.retain(|path, _| {
                path[0] != cluster
                    || resync.secrets.contains(path)
                    || self.managed_elsewhere.contains(path)
            });
            self.accounts.retain(|path, _| path[0] != cluster || resync.accounts.contains(path));
            *due = resync.held;
        }
        Change::resync_finished(cluster, id)
    }

    fn ask(&mut self, path: Path, key: &str, due: &mut BTreeSet<String>) {
        let namespace = if self.cluster_wide.contains(&path) { "*" } else { path[1] };
        let list = self.resyncs.get_mut(path[0]).map_or(due, |resync| &mut resync.held);
        list.insert(format!("{} {namespace} {key}", path[0]));
    }

    fn lookup(&self, account: Path, own_list: &[&'static str], fitting: &[&str]) -> Vec<String> {
        let [cluster, namespace, _] = account;
        let names = match self.accounts.get(&account) {
            Some(names) if own_list.is_empty() => names,
            _ => own_list,
        };
        let entries = |path: Path| self.secrets.get(&path).cloned().unwrap_or_default();
        let named = names.iter().flat_map(|name| entries([cluster, namespace, name])).collect();
        let wide = self
            .cluster_wide
            .iter()
            .filter(|path| path[0] == cluster)
            .flat_map(|path| entries(*path));
        let mut users = Vec::new();
        for group in [named, wide.collect(), self.manual.clone()] {
            for wanted in fitting {
                for (key, user) in &group {
                    if key == wanted && !users.contains(user) {
                        users.push(user.clone());
                    }
                }
            }
        }
        users
    }
}

#[test]
fn a_workload_gets_what_it_could_use_and_nothing_else() {
    let images = IMAGES.map(|(name, fitting)| (image(name), fitting));
    let (mut from_secrets, mut requests) = (0, 0);
    for seed in 0..60 {
        let (mut rng, mut model, store) = (Rng::with_seed(seed), Model::default(), Store::new());
        for step in 0..150 {
            let (change, due) = model.step(&mut rng);
            let asked = store.apply(&change).reprocess().map(targets).unwrap_or_default();
            assert_eq!(asked, Vec::from_iter(due), "seed {seed}, step {step}: {change:?}");
            requests += usize::from(!asked.is_empty());

            let (account, own_list) = (some_path(&mut rng), some_names(&mut rng));
            let mut workload =
                Workload::new(account[0], account[1]).with_pull_secrets(own_list.clone());
            if account[2] != "default" {
                workload = workload.with_service_account(account[2]);
            }
            let (image, fitting) = &images[rng.usize(..images.len())];
            let found = store.lookup(&workload, image);
            let users: Vec<_> = found.iter().map(|found| found.credentials().username()).collect();
            let expected = model.lookup(account, &own_list, fitting);
            assert_eq!(users, expected, "seed {seed}, step {step}: {workload:?}, {image}");
            from_secrets += found.iter().filter_map(|found| found.secret()).count();

            let explanation = store.explain(&workload, image);
            let matched = explanation
                .findings()
                .iter()
                .filter(|finding| finding.kind() == FindingKind::Matched);
            assert_eq!(matched.count(), found.len(), "seed {seed}, step {step}: {explanation}");
        }
    }
    assert!(from_secrets > 5000 && requests > 1000, "{from_secrets} matches, {requests} requests");
}
