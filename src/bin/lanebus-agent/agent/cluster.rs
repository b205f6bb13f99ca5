//! Connects to Kubernetes, and watches it.

use std::path::Path;
use std::time::Duration;

use lanebus::Bus;
use lanebus::kubernetes::k8s_openapi::api::core::v1 as core;
use lanebus::kubernetes::kube::api::PartialObjectMeta;
use lanebus::kubernetes::kube::config::{KubeConfigOptions, Kubeconfig, KubeconfigError};
use lanebus::kubernetes::kube::{self, Api, Client, ResourceExt};
use lanebus::kubernetes::{Watch, WatchEvent, Watcher};
use lanebus::scope::{Cluster, Namespace};

use super::router::OBJECTS;
use crate::config::{Config, DEFAULT_STALE_AFTER, Kubernetes, Span};
use crate::error::Result;
use crate::kubernetes::{NamespaceUpdate, Update};

pub(super) const NAMESPACES: &str = "namespaces";

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) async fn connect(options: &Kubernetes) -> Result<Client> {
    let mut config = client_config(options).await?;
    // The watches have a backoff of their own, and say why they wait.
    config.default_retry = false;
    Client::try_from(config).map_err(|error| match error {
        // A failed credential plugin's error has all its output.
        kube::Error::Auth(_) => "cannot get the credentials; check the token file or plugin".into(),
        kube::Error::ProxyProtocolUnsupported { .. }
        | kube::Error::ProxyProtocolDisabled { .. } => {
            "the proxy must be an HTTP or HTTPS one".into()
        }
        other => other.into(),
    })
}

/// A kubeconfig that cannot be used is an error, and no reason to try another cluster.
async fn client_config(options: &Kubernetes) -> Result<kube::Config> {
    let chosen = KubeConfigOptions { context: options.context.clone(), ..Default::default() };
    let has_usual_kubeconfig = std::env::var_os("KUBECONFIG").is_some_and(|it| !it.is_empty())
        || std::env::home_dir().is_some_and(|home| home.join(".kube/config").exists());
    let (config, place) = match &options.kubeconfig {
        Some(path) => (from_file(path, &chosen).await, path.display().to_string()),
        None if has_usual_kubeconfig || options.context.is_some() => {
            (kube::Config::from_kubeconfig(&chosen).await, "the usual kubeconfig".to_owned())
        }
        None => {
            let advice =
                "there is no kubeconfig, so set KUBECONFIG or `kubeconfig`, or run in a pod";
            return Ok(kube::Config::incluster().map_err(|error| format!("{advice}: {error}"))?);
        }
    };
    config.map_err(|error| format!("{place}: {}", without_text(error)).into())
}

async fn from_file(
    path: &Path,
    chosen: &KubeConfigOptions,
) -> Result<kube::Config, KubeconfigError> {
    kube::Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, chosen).await
}

/// The parser's own message shows the lines around the fault, and so perhaps a token.
fn without_text(error: KubeconfigError) -> String {
    match error {
        KubeconfigError::Parse(error) => match error.location() {
            Some(at) => {
                format!("line {}, column {}: not a valid kubeconfig", at.line(), at.column())
            }
            None => "not a valid kubeconfig".to_owned(),
        },
        other => other.to_string(),
    }
}

pub(super) fn watch(
    bus: &Bus,
    client: &Client,
    options: &Kubernetes,
    config: &Config,
) -> Result<Watcher> {
    let cluster = config.cluster.to_cluster();
    let stale_after = config.input.stale_after.map(|Span(limit)| limit);
    let timeout = match options.timeout {
        Some(Span(limit)) => limit,
        None => stale_after.map_or(DEFAULT_TIMEOUT, |limit| limit.min(DEFAULT_TIMEOUT)),
    };
    let stale_after = stale_after.unwrap_or(DEFAULT_STALE_AFTER.max(timeout));
    let mut watcher = Watcher::builder(bus).timeout(timeout).stale_after(stale_after);
    // Through the router, and not straight to the inventory, so that it can send them to NATS again.
    let (namespaces, own) = (Watch::new(NAMESPACES, Api::all(client.clone())), cluster.clone());
    watcher = watcher.watch_map(namespaces, &OBJECTS, move |event| to_update(&own, event));
    if options.pull_secrets {
        watcher = watcher.pull_secrets(client.clone(), cluster.id());
    }
    Ok(watcher.start()?)
}

fn to_update(
    cluster: &Cluster,
    event: WatchEvent<PartialObjectMeta<core::Namespace>>,
) -> Option<Update> {
    Some(Update::Namespace(match event {
        WatchEvent::Upsert(key, object) => NamespaceUpdate::Set(
            Namespace::new(cluster, key.uid(), key.name()).with_labels(object.labels()),
        ),
        WatchEvent::Remove(key) => NamespaceUpdate::Delete { name: key.name().into() },
        _ => return None,
    }))
}
