//! The ready-made feeds of namespaces and pull secrets.

use lanebus::Bus;
use lanebus::kubernetes::Watcher;
use lanebus::pull_secrets::{self, ReprocessRequest, Store, StoreConsumer, Workload};
use lanebus::scope::{self, Cluster, Rules, ScopeKeeper};
use serde_json::json;

use super::server::{ApiServer, Network, REGISTRY, account, eventually, namespace, pull_secret};
use crate::support::Seen;

struct Rig {
    bus: Bus,
    keeper: ScopeKeeper,
    store: Store,
    requests: Seen<ReprocessRequest>,
}

impl Rig {
    fn new(server: &ApiServer) -> Self {
        let _context = server.runtime().enter();
        let bus = Bus::builder().lane(scope::lane()).lane(pull_secrets::lane()).build().unwrap();
        let live = json!({"simpleRules": {"namespaceLabelSelectors": [
            {"requirements": [{"key": "stage", "op": "IN", "values": ["live"]}]},
        ]}});
        let live = Rules::from_request_json(live.to_string()).unwrap();
        let keeper = ScopeKeeper::builder().scope("live", live).start(&bus).unwrap();
        let (store, requests) = (Store::new(), Seen::new());
        bus.consumer(&pull_secrets::REPROCESS, "recorder").handle(requests.handler()).unwrap();
        StoreConsumer::new(&store).start(&bus).unwrap();
        Self { bus, keeper, store, requests }
    }

    /// Returns once the first lists have taken effect.
    fn watch(&self, server: &ApiServer) -> Watcher {
        let _context = server.runtime().enter();
        let watcher = Watcher::builder(&self.bus)
            .namespaces(server.client(), Cluster::new("c1", "prod"))
            .pull_secrets(server.client(), "c1");
        let watcher = watcher.start().unwrap();
        eventually("it is synced", || watcher.statuses().iter().all(|it| it.is_synced()));
        self.bus.flush_blocking().unwrap();
        watcher
    }

    /// The names and IDs of the namespaces in the scope.
    fn live(&self) -> Vec<(String, String)> {
        let (scopes, inventory) = (self.keeper.scopes(), self.keeper.inventory().unwrap());
        let live = scopes.get("live").unwrap();
        let allowed = inventory.namespaces().filter(|it| live.allows("c1", it.id()));
        let mut all = Vec::from_iter(allowed.map(|it| (it.name().to_owned(), it.id().to_owned())));
        all.sort();
        all
    }

    /// As whom a pod of the namespace's default account would pull.
    fn username(&self, namespace: &str) -> Option<String> {
        let pod = Workload::new("c1", namespace).with_service_account("default");
        let found = self.store.lookup(&pod, &format!("{REGISTRY}/cart").parse().unwrap());
        found.first().map(|it| it.credentials().username().to_owned())
    }
}

fn with_uids(server: &ApiServer, names: &[&str]) -> Vec<(String, String)> {
    let uid =
        |name| server.get(&format!("/api/v1/namespaces/{name}")).unwrap()["metadata"]["uid"].take();
    names.iter().map(|name| (name.to_string(), uid(name).as_str().unwrap().to_owned())).collect()
}

#[test]
#[ignore = "needs etcd and kube-apiserver"]
fn they_follow_changes_and_lose_what_went_during_a_restart() {
    let mut server = ApiServer::start();
    server.populate(5);
    let opaque = json!({"kind": "Secret", "metadata": {"namespace": "n0", "name": "opaque"}});
    server.create([opaque]);
    let rig = Rig::new(&server);
    let watcher = rig.watch(&server);
    assert_eq!(rig.live(), with_uids(&server, &["n0", "n1", "n2", "n3", "n4"]));
    assert_eq!(rig.username("n4").unwrap(), "bob");
    assert_eq!(Vec::from_iter(rig.requests.all().iter().map(|it| it.targets().len())), [5]);
    assert_eq!(Vec::from_iter(watcher.statuses().iter().map(|it| it.objects()))[1..], [5, 0, 5]);

    server.set_stage("n0", None);
    server.delete("/api/v1/namespaces/n0/serviceaccounts/default");
    eventually("n0 has lost both", || rig.live().len() == 4 && rig.username("n0").is_none());

    server.set_network(Network::Down);
    server.delete_namespace("n1");
    server.delete("/api/v1/namespaces/n2/secrets/regcred");
    server.delete_namespace("n3");
    server.create([namespace("n3")]);
    server.create([account("n3")]);
    server.restart(|_| {});
    assert_eq!((rig.live().len(), rig.store.integrations().len()), (4, 5));

    server.set_network(Network::Up);
    eventually("each has listed again", || watcher.statuses().iter().all(|it| it.relists() > 0));
    rig.bus.flush_blocking().unwrap();
    assert_eq!(rig.live(), with_uids(&server, &["n2", "n3", "n4"]));
    assert_eq!(
        ["n1", "n2", "n3", "n4"].map(|it| rig.username(it)),
        [None, None, None, Some("bob".into())]
    );
    assert_eq!(rig.requests.all().len(), 1, "what is unchanged is not reprocessed");

    // The other type of pull secret takes a name, and then a new watcher takes over.
    let body = json!({REGISTRY: {"username": "carol", "password": "pw"}}).to_string();
    let mut legacy = pull_secret("n4", "");
    (legacy["type"], legacy["data"]) = (json!("kubernetes.io/dockercfg"), json!({}));
    legacy["stringData"] = json!({".dockercfg": body});
    server.delete("/api/v1/namespaces/n4/secrets/regcred");
    server.create([legacy]);
    eventually("it is in use", || rig.username("n4").is_some_and(|it| it == "carol"));
    server.runtime().block_on(watcher.stop());
    server.delete("/api/v1/namespaces/n4/secrets/regcred");
    let _successor = rig.watch(&server);
    assert_eq!(rig.username("n4"), None);
}
