//! Any resource's watch, as a topic.

use std::process::Command;

use lanebus::kubernetes::k8s_openapi::api::core::v1::ConfigMap;
use lanebus::kubernetes::kube::api::{ApiResource, GroupVersionKind, NotUsed, Object};
use lanebus::kubernetes::kube::{Api, Resource};
use lanebus::kubernetes::{ErrorKind, Watch, WatchState, Watcher};
use lanebus::{Bus, Lane, Topic};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::server::{ApiServer, Network, eventually};
use crate::kubernetes::describe;
use crate::support::{Gate, Seen, secs};

const EVENTS: Topic<String> = Topic::new("events");
const MAPS: &str = "/api/v1/namespaces/default/configmaps";

struct Rig {
    watcher: Watcher,
    seen: Seen<String>,
    gate: Gate,
    bus: Bus,
}

impl Rig {
    /// Its consumer passes a gate for each event, and has room for one more.
    fn gated<K>(server: &ApiServer, watch: Watch<K>) -> Self
    where
        K: Resource + DeserializeOwned + Send + Sync + 'static,
    {
        let _context = server.runtime().enter();
        let lane = Lane::concurrent("lane").capacity(1).topic(&EVENTS);
        let (bus, seen, gate) =
            (Bus::builder().lane(lane).build().unwrap(), Seen::new(), Gate::default());
        let (record, passed) = (seen.handler(), gate.clone());
        let handler = move |event: &String| {
            passed.pass();
            record(event)
        };
        bus.consumer(&EVENTS, "recorder").handle(handler).unwrap();
        let watcher = Watcher::builder(&bus).timeout(secs(10)).watch_map(watch, &EVENTS, describe);
        Self { watcher: watcher.start().unwrap(), seen, gate, bus }
    }

    fn of_maps(server: &ApiServer) -> Self {
        Self::gated(
            server,
            Watch::<ConfigMap>::new("maps", Api::namespaced(server.client(), "default")),
        )
    }

    #[track_caller]
    fn sees(&self, last: &str) -> Vec<String> {
        eventually(last, || self.seen.all().last().is_some_and(|it| it == last));
        self.seen.all()
    }

    fn await_full_queue(&self) {
        let waiting = || self.bus.snapshot().topic("events").unwrap().waiting_publishers;
        eventually("the watch waits for room", || waiting() == 1);
    }
}

fn map(name: &str) -> Value {
    json!({"kind": "ConfigMap", "metadata": {"namespace": "default", "name": name}})
}

#[test]
#[ignore = "needs etcd and kube-apiserver"]
fn a_list_of_several_pages_waits_for_its_consumer_and_is_followed_by_what_changed_meanwhile() {
    let server = ApiServer::start();
    let names = Vec::from_iter((0..1200).map(|n| format!("m{n:04}")));
    server.create(names.iter().map(|name| map(name)));
    let rig = Rig::of_maps(&server);
    eventually("its queue has an object", || rig.watcher.statuses()[0].objects() > 0);
    rig.await_full_queue();
    let status = &rig.watcher.statuses()[0];
    assert_eq!(
        (status.state(), status.is_synced(), status.objects()),
        (WatchState::Listing, false, 1)
    );

    server.delete(&format!("{MAPS}/m1100"));
    rig.gate.open();
    let mut expected = vec!["started".to_owned()];
    expected.extend(names.iter().map(|name| format!("+default/{name}")));
    expected.extend(["finished", "-default/m1100"].map(String::from));
    assert_eq!(rig.sees("-default/m1100"), expected);
}

#[test]
#[ignore = "needs etcd and kube-apiserver"]
fn a_custom_object_that_cannot_be_decoded_or_no_longer_matches_is_removed_alone() {
    #[derive(Clone, Deserialize)]
    struct Spec {
        #[serde(rename = "size")]
        _size: u32,
    }

    let server = ApiServer::start();
    let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
    let definition = json!({"metadata": {"name": "widgets.acme.test"}, "spec": {
        "group": "acme.test", "scope": "Cluster", "names": {"plural": "widgets", "kind": "Widget"},
        "versions": [{"name": "v1", "served": true, "storage": true, "schema": schema}],
    }});
    let resource = ApiResource::from_gvk(&GroupVersionKind::gvk("acme.test", "v1", "Widget"));
    let api = Api::<Object<Spec, NotUsed>>::all_with(server.client(), &resource);
    let rig = Rig::gated(&server, Watch::new("widgets", api).labels("shown=yes"));
    rig.gate.open();
    let status = || rig.watcher.statuses().remove(0);
    eventually("the resource is missed", || status().errors(ErrorKind::NotFound) > 0);

    server.set_network(Network::Down);
    let widgets = "/apis/acme.test/v1/widgets";
    server.call("POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", &definition);
    eventually("it is served", || server.get(widgets).is_some());
    for (name, size) in [("a", json!(1)), ("b", json!("large")), ("c", json!(3))] {
        let metadata = json!({"name": name, "labels": {"shown": "yes"}});
        let widget = json!({"apiVersion": "acme.test/v1", "kind": "Widget", "metadata": metadata, "spec": {"size": size}});
        server.call("POST", widgets, &widget);
    }
    server.set_network(Network::Up);
    assert_eq!(rig.sees("finished"), ["started", "+a", "+c", "finished"]);

    server.call("PATCH", &format!("{widgets}/a"), &json!({"spec": {"size": "small"}}));
    server.call("PATCH", &format!("{widgets}/b"), &json!({"spec": {"size": 2}}));
    server.call("PATCH", &format!("{widgets}/c"), &json!({"metadata": {"labels": null}}));
    assert_eq!(rig.sees("-c")[4..], ["-a", "+b", "-c"]);
    assert_eq!((status().errors(ErrorKind::InvalidObject), status().relists()), (2, 0));
}

#[test]
#[ignore = "needs etcd and kube-apiserver"]
fn after_410_gone_it_lists_again_and_removes_what_it_missed() {
    let mut server = ApiServer::start();
    server.create([map("gone")]);
    let rig = Rig::of_maps(&server);
    rig.gate.allow(3);
    rig.sees("finished");
    // Held up by its consumer, it sees nothing of the restart, and resumes from a version before it.
    ["a", "b", "c"].into_iter().for_each(|name| server.create([map(name)]));
    rig.await_full_queue();
    server.restart(|_| {});
    server.delete(&format!("{MAPS}/gone"));
    server.restart(|_| {});

    rig.gate.open();
    let relist = ["started", "+default/a", "+default/b", "+default/c", "-default/gone", "finished"];
    eventually("it has listed again", || rig.seen.all().ends_with(&relist.map(String::from)));
    assert_eq!(rig.watcher.statuses()[0].errors(ErrorKind::Expired), 1);
}

#[test]
#[ignore = "needs etcd and kube-apiserver"]
fn it_follows_a_server_that_is_restored_from_a_backup() {
    let mut server = ApiServer::start();
    server.create([map("old")]);
    let backup = server.path("backup");
    server.restart(|data| {
        assert!(Command::new("cp").arg("-R").args([data, &backup]).status().unwrap().success())
    });
    let rig = Rig::of_maps(&server);
    rig.gate.open();
    rig.sees("finished");
    server.create((0..100).map(|n| map(&format!("m{n}"))));
    server.delete(&format!("{MAPS}/old"));
    rig.sees("-default/old");

    server.restart(|data| {
        std::fs::remove_dir_all(data).and_then(|()| std::fs::rename(&backup, data)).unwrap()
    });
    rig.sees("finished");
    assert_eq!(rig.watcher.statuses()[0].objects(), 1);
    server.create([map("new")]);
    rig.sees("+default/new");
}
