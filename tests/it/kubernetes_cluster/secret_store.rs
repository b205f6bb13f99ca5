//! Certificates and a CA in Secrets.

use lanebus::Bus;
use lanebus::certs::{
    self, Certificate, Error, ErrorKind, Identity, LocalCa, Refresher, Store, StoredCa,
};
use lanebus::kubernetes::SecretStore;
use lanebus::kubernetes::k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use lanebus::prometheus::Registry;
use serde_json::{Value, json};

use super::server::{ApiServer, Network, eventually};
use crate::certs::support::{fixture, identity};
use crate::support::{Scrape, secs};

const VERSION_1: &str = include_str!("../../data/kubernetes/secret-v1.json");
const NAMES: [&str; 1] = ["agent.internal"];

fn path(name: &str) -> String {
    format!("/api/v1/namespaces/default/secrets/{name}")
}

fn store(server: &ApiServer, name: &str) -> SecretStore {
    SecretStore::new(server.client(), "default", name, "server")
}

fn load(server: &ApiServer, store: &SecretStore) -> Result<Option<Certificate>, Error> {
    Ok(server.runtime().block_on(store.load())?.map(|it| it.certificate().clone()))
}

fn save(server: &ApiServer, store: &SecretStore, identity: &Identity) -> Result<(), Error> {
    server.runtime().block_on(store.save(identity))
}

fn version_1(name: &str) -> Value {
    let mut secret: Value = serde_json::from_str(VERSION_1).unwrap();
    secret["metadata"]["name"] = json!(name);
    secret
}

fn damage(server: &ApiServer, name: &str) {
    server.call("PATCH", &path(name), &json!({"stringData": {"tls.key": "not a key"}}));
}

#[test]
#[ignore = "needs etcd and kube-apiserver"]
fn format_version_1_is_read_and_written_and_all_else_is_left_alone() {
    let server = ApiServer::start();
    let (p256, rsa) = (identity("p256"), identity("rsa"));
    server.create([version_1("old")]);
    assert_eq!(load(&server, &store(&server, "old")).unwrap().as_ref(), Some(p256.certificate()));

    let new = store(&server, "new");
    assert_eq!(load(&server, &new), Ok(None));
    let old = server.runtime().block_on(store(&server, "old").load()).unwrap().unwrap();
    save(&server, &new, &old).unwrap();
    let mut written = server.get(&path("new")).unwrap();
    let from_the_server = ["uid", "resourceVersion", "creationTimestamp", "managedFields"];
    written["metadata"]
        .as_object_mut()
        .unwrap()
        .retain(|key, _| !from_the_server.contains(&&**key));
    assert_eq!(written, version_1("new"));

    // What others have added outlasts a save, and is no conflict.
    let added = json!({"metadata": {"labels": {"team": "red"}}, "data": {"notes": "aGk="}});
    server.call("PATCH", &path("new"), &added);
    let owner =
        json!({"apiVersion": "apps/v1", "kind": "Deployment", "name": "agent", "uid": "uid-agent"});
    let reference: OwnerReference = serde_json::from_value(owner.clone()).unwrap();
    let new = new.with_owner_reference(reference);
    [&p256, &rsa].into_iter().for_each(|identity| save(&server, &new, identity).unwrap());
    let written = server.get(&path("new")).unwrap();
    assert_eq!(written["metadata"]["ownerReferences"], json!([owner]));
    assert_eq!(
        (&written["metadata"]["labels"]["team"], &written["data"]["notes"]),
        (&json!("red"), &json!("aGk="))
    );

    let foreign = [
        ("/metadata/annotations", json!({}), "it has no annotation lanebus/owner"),
        (
            "/metadata/annotations/lanebus~1owner",
            json!("client"),
            r#"its lanebus/owner is "client""#,
        ),
        ("/metadata/annotations/lanebus~1format", json!("2"), r#"its lanebus/format is "2""#),
        ("/type", json!("Opaque"), "its type is not kubernetes.io/tls"),
    ];
    for (index, (field, value, reason)) in foreign.into_iter().enumerate() {
        let name = format!("foreign-{index}");
        let mut secret = version_1(&name);
        *secret.pointer_mut(field).unwrap() = value;
        server.create([secret]);
        let (before, store) = (server.get(&path(&name)), store(&server, &name));
        for error in [save(&server, &store, &rsa).unwrap_err(), load(&server, &store).unwrap_err()]
        {
            assert_eq!((error.kind(), error.is_permanent()), (ErrorKind::ForeignSecret, true));
            let message = error.to_string();
            assert!(
                message.starts_with(&format!(r#"Secret "default/{name}""#))
                    && message.contains(reason),
                "{message}"
            );
        }
        assert_eq!(server.get(&path(&name)), before);
    }
    assert_eq!(
        load(&server, &store(&server, "../pods")).unwrap_err().kind(),
        ErrorKind::InvalidOption
    );
}

#[test]
#[ignore = "needs etcd and kube-apiserver"]
fn of_writers_that_race_exactly_one_wins() {
    let server = ApiServer::start();
    let identities = ["p256", "rsa", "p384", "ed25519"].map(identity);
    let stores = [(); 4].map(|()| store(&server, "tls"));
    // First to create it, then to replace it.
    for _ in 0..4 {
        let before = stores.each_ref().map(|store| load(&server, store).unwrap())[0].clone();
        let rivals = stores
            .iter()
            .zip(&identities)
            .filter(|(_, it)| Some(it.certificate()) != before.as_ref());
        let saves =
            rivals.map(async |(store, identity)| store.save(identity).await.map(|()| identity));
        let outcomes = server.runtime().block_on(futures_util::future::join_all(saves));
        let winners = Vec::from_iter(outcomes.iter().flatten().map(|it| it.certificate().clone()));
        assert_eq!(winners, [load(&server, &stores[0]).unwrap().unwrap()]);
        assert!(
            outcomes
                .iter()
                .filter_map(|it| it.as_ref().err())
                .all(|it| it.kind() == ErrorKind::Conflict)
        );
    }
}

#[test]
#[ignore = "needs etcd and kube-apiserver"]
fn replicas_settle_on_one_certificate_restore_it_and_keep_it_through_an_outage() {
    let server = ApiServer::start();
    let _context = server.runtime().enter();
    // Each issues one of its own, since it cannot see the Secret.
    server.set_network(Network::Down);
    let replicas = [(); 3].map(|()| {
        let (bus, registry) =
            (Bus::builder().lane(certs::lane(["server"])).build().unwrap(), Registry::new());
        let refresher = Refresher::builder("server", NAMES).store(store(&server, "tls"));
        let refresher = refresher.check_interval(secs(1)).start(&bus).unwrap();
        refresher.register_metrics(&registry).unwrap();
        eventually("it has a certificate", || refresher.certificate().is_some());
        (refresher, registry, bus)
    });
    server.set_network(Network::Up);
    let settle = || {
        let mut stored = None;
        eventually("all use the stored certificate", || {
            stored = load(&server, &store(&server, "tls")).ok().flatten();
            stored.is_some() && replicas.iter().all(|(it, ..)| it.certificate() == stored)
        });
        stored
    };
    settle();
    server.delete(&path("tls"));
    settle();
    damage(&server, "tls");
    let settled = settle();

    let before = server.get(&path("tls"));
    let store_errors = |registry| {
        Scrape::of_registry(registry).value("certs_refresh_operations_total", "outcome=store_error")
    };
    let checks =
        |bus: &Bus| bus.snapshot().tickers[0].ticks(lanebus::snapshot::TickOutcome::Success);
    server.set_network(Network::Down);
    for (_, registry, _) in &replicas {
        let enough = store_errors(registry) + 2.0;
        eventually("it has missed the store", || store_errors(registry) >= enough);
    }
    server.set_network(Network::Up);
    for (.., bus) in &replicas {
        let enough = checks(bus) + 2;
        eventually("it has checked again", || checks(bus) >= enough);
    }
    assert_eq!((settle(), server.get(&path("tls"))), (settled, before));
}

#[test]
#[ignore = "needs etcd and kube-apiserver"]
fn in_a_rollout_that_adds_a_name_the_old_replica_gives_way() {
    let server = ApiServer::start();
    let _context = server.runtime().enter();
    let [(old, bus), (new, _bus)] = [&NAMES[..], &[NAMES[0], "added.internal"]].map(|names| {
        let bus = Bus::builder().lane(certs::lane(["server"])).build().unwrap();
        let refresher = Refresher::builder("server", names).store(store(&server, "tls"));
        let refresher = refresher.check_interval(secs(1)).start(&bus).unwrap();
        server.runtime().block_on(refresher.ready()).unwrap();
        (refresher, bus)
    });
    let (own, stored) = (old.certificate(), new.certificate());
    let checks = || bus.snapshot().tickers[0].ticks(lanebus::snapshot::TickOutcome::Success);
    let enough = checks() + 3;
    eventually("it has checked again", || checks() >= enough);
    assert_eq!((old.certificate(), load(&server, &store(&server, "tls")).unwrap()), (own, stored));
}

#[test]
#[ignore = "needs etcd and kube-apiserver"]
fn replicas_roll_a_stored_ca_over_together() {
    let server = ApiServer::start();
    let load_in_year = |year: u64| {
        let clock = move || crate::certs::support::epoch() + secs(year * 366 * 86_400);
        let replicas = [(); 3]
            .map(|()| StoredCa::new(LocalCa::builder(NAMES).clock(clock), store(&server, "ca")));
        let loaded = server
            .runtime()
            .block_on(futures_util::future::join_all(replicas.iter().map(StoredCa::load)));
        let mut roots =
            Vec::from_iter(loaded.into_iter().map(|ca| ca.unwrap().certificate().clone()));
        roots.dedup();
        assert_eq!(roots.len(), 1);
        (roots.remove(0), server.get(&path("ca")).unwrap()["data"]["next.key"].is_string())
    };
    let [(first, _), (announced, has_next_key), (switched, still_has_it), (last, _)] =
        [0, 5, 9, 10].map(load_in_year);
    assert_eq!(
        (announced.chain(), announced.ca_bundle().len(), has_next_key),
        (first.chain(), 2, true)
    );
    assert_eq!(
        (switched.chain(), switched.ca_bundle(), still_has_it),
        (&announced.ca_bundle()[1..], announced.ca_bundle(), false)
    );
    assert_eq!(last.ca_bundle()[0], switched.chain()[0]);
}

#[test]
#[ignore = "needs etcd and kube-apiserver"]
fn a_follower_takes_up_what_cert_manager_writes() {
    let server = ApiServer::start();
    let _context = server.runtime().enter();
    let bus = Bus::builder().lane(certs::lane(["ingress"])).build().unwrap();
    let store = SecretStore::read_only(server.client(), "default", "ingress");
    let follower = Refresher::follower("ingress", store.clone()).check_interval(secs(1));
    let follower = follower.start(&bus).unwrap();
    let data = |leaf| json!({"tls.crt": fixture(&format!("{leaf}.crt")), "tls.key": fixture(&format!("{leaf}.key"))});
    let uses = |leaf| {
        let leaf = identity(leaf).certificate().chain()[0].clone();
        eventually("it is in use", || {
            follower.certificate().is_some_and(|it| it.chain()[0] == leaf)
        });
    };
    let annotations = json!({"cert-manager.io/certificate-name": "ingress"});
    let metadata = json!({"namespace": "default", "name": "ingress", "annotations": annotations});
    server.create([json!({"kind": "Secret", "type": "kubernetes.io/tls", "metadata": metadata, "stringData": data("rsa")})]);
    uses("rsa");
    server.call("PATCH", &path("ingress"), &json!({"stringData": data("p256")}));
    uses("p256");
    assert_eq!(
        save(&server, &store, &identity("rsa")).unwrap_err().kind(),
        ErrorKind::InvalidOption
    );
}

#[test]
#[ignore = "needs etcd and kube-apiserver"]
fn a_stored_ca_is_shared_and_put_back_but_never_replaced() {
    let server = ApiServer::start();
    let new_ca = || StoredCa::new(LocalCa::builder(NAMES), store(&server, "ca"));
    let root =
        |ca: &StoredCa| server.runtime().block_on(ca.load()).map(|it| it.certificate().clone());
    let replicas = [(); 4].map(|()| new_ca());
    let loaded = server
        .runtime()
        .block_on(futures_util::future::join_all(replicas.iter().map(StoredCa::load)));
    let first = root(&new_ca()).unwrap();
    assert!(loaded.into_iter().all(|ca| *ca.unwrap().certificate() == first));

    server.delete(&path("ca"));
    assert_eq!([&replicas[0], &new_ca()].map(root), [Ok(first.clone()), Ok(first.clone())]);

    damage(&server, "ca");
    let error = root(&new_ca()).unwrap_err();
    assert!(
        error.is_permanent() && error.to_string().contains("the stored CA is damaged"),
        "{error}"
    );
    assert_eq!([&replicas[1], &new_ca()].map(root), [Ok(first.clone()), Ok(first.clone())]);

    server.call("PATCH", &path("ca"), &json!({"stringData": {"ca.crt": fixture("root.crt")}}));
    assert_eq!([&replicas[1], &new_ca()].map(root), [Ok(first.clone()), Ok(first.clone())]);

    // One that starts just after a deletion generates another, which gives way to the older.
    server.delete(&path("ca"));
    let later = LocalCa::builder(NAMES).clock(|| std::time::SystemTime::now() + secs(60));
    let newcomer = StoredCa::new(later, store(&server, "ca"));
    assert_ne!(root(&newcomer).unwrap(), first);
    assert_eq!([&replicas[0], &newcomer].map(root), [Ok(first.clone()), Ok(first.clone())]);

    server.set_network(Network::Down);
    assert_eq!(root(&new_ca()).unwrap_err().kind(), ErrorKind::Unavailable);
    let _context = server.runtime().enter();
    let bus = Bus::builder().lane(certs::lane(["server"])).build().unwrap();
    let refresher =
        Refresher::builder("server", NAMES).issuer(replicas[2].clone()).start(&bus).unwrap();
    eventually("it signs with the CA that it knows", || refresher.certificate().is_some());
    assert_eq!(refresher.certificate().unwrap().ca_bundle(), first.ca_bundle());
}
