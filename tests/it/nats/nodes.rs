//! Three servers that make a cluster.

use std::time::Duration;

use lanebus::nats::async_nats::Client;
use serde_json::{Value, json};
use tokio::sync::{Mutex, MutexGuard};

use super::relay::Relay;
use super::rig::{call, create_stream, soon};
use super::server::{STREAM, Server, options};

/// Several clusters at once starve each other on a small machine, and then lose their leaders.
static TURN: Mutex<()> = Mutex::const_new(());

pub(crate) struct Cluster {
    pub(crate) nodes: Vec<Server>,
    _turn: MutexGuard<'static, ()>,
}

impl Cluster {
    pub(crate) async fn start() -> Self {
        let turn = TURN.lock().await;
        let relays = [Relay::start().await, Relay::start().await, Relay::start().await];
        let routes = relays.each_ref().map(|relay| format!("nats://{}", relay.address()));
        let mut nodes = Vec::new();
        for (index, relay) in relays.into_iter().enumerate() {
            let config = format!(
                "server_name: n{index}
                lame_duck_grace_period: 1s
                cluster {{
                    name: test
                    listen: '127.0.0.1:-1'
                    advertise: '{}'
                    routes: {routes:?}
                }}",
                relay.address()
            );
            nodes.push(Server::with_routes(&config, Some(relay)).await);
        }
        let cluster = Self { nodes, _turn: turn };
        // Only a cluster with a leader, and all its nodes, can place this.
        let client = cluster.client(0).await;
        create_stream(&client, json!({"name": "READY", "num_replicas": 3})).await;
        cluster
    }

    /// A client of this node, which falls back on the others.
    pub(crate) async fn client(&self, node: usize) -> Client {
        let addresses = (node..node + 3).map(|node| self.nodes[node % 3].address().to_string());
        let options = options().retain_servers_order().ignore_discovered_servers();
        options.connect(Vec::from_iter(addresses)).await.unwrap()
    }

    /// Creates [`STREAM`] on `events.>`, with three replicas and these further settings. It
    /// remembers IDs for longer than any test waits.
    pub(super) async fn stream(&self, mut config: Value) {
        config["name"] = STREAM.into();
        config["subjects"] = json!(["events.>"]);
        config["num_replicas"] = 3.into();
        config["duplicate_window"] = (Duration::from_secs(3600).as_nanos() as u64).into();
        create_stream(&self.client(0).await, config).await;
        self.settled_leader(STREAM).await;
    }

    /// Waits until every replica of the stream is current, and gives the node that leads it.
    pub(crate) async fn settled_leader(&self, stream: &str) -> usize {
        let client = self.client(0).await;
        soon(async {
            loop {
                let info = call(&client, &format!("STREAM.INFO.{stream}"), json!({})).await;
                let followers = info["cluster"]["replicas"].as_array().into_iter().flatten();
                if let Some(leader) = info["cluster"]["leader"].as_str()
                    && followers.filter(|follower| follower["current"] == true).count() == 2
                {
                    return leader[1..].parse().unwrap();
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        })
        .await
    }
}
