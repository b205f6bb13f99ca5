//! Turns the watches of pull secrets and service accounts into changes to a store.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::LocalObjectReference;
use kube::Client;
use serde::Deserialize;
use tokio::sync::Mutex;

use super::collection::Collection;
use super::error::Error;
use super::event::{ObjectKey, WatchEvent};
use super::sink::{Sink, publish};
use super::watch::Watch;
use crate::Publisher;
use crate::pull_secrets::{Change, ObjectRef, PullSecret, SecretType};

/// A field selector has no OR, so each type has a watch.
pub(super) const SECRET_WATCHES: [(&str, SecretType); 2] = [
    ("dockerconfigjson-secrets", SecretType::DockerConfigJson),
    ("dockercfg-secrets", SecretType::Dockercfg),
];

/// Counts down, to keep clear of the IDs that users give their own resyncs.
static NEXT_RESYNC: AtomicU64 = AtomicU64::new(u64::MAX);

#[derive(Deserialize)]
pub(super) struct Secret {
    data: Option<HashMap<String, ByteString>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ServiceAccount {
    image_pull_secrets: Option<Vec<LocalObjectReference>>,
}

pub(super) fn secrets(name: &str, client: &Client, of_type: SecretType) -> Watch<Secret> {
    Watch::of(name, Collection::new(client.clone(), "/api/v1/secrets", false))
        .fields(format!("type={of_type}"))
}

pub(super) fn accounts(client: &Client) -> Watch<ServiceAccount> {
    Watch::of("serviceaccounts", Collection::new(client.clone(), "/api/v1/serviceaccounts", false))
}

/// What the three watches share. It stays locked through a publish, so changes go in the order made.
pub(super) struct Feed(Arc<Mutex<Shared>>);

struct Shared {
    changes: Publisher<Change>,
    cluster: String,
    /// A secret may be deleted and made again with the other type, and the two watches may tell of
    /// that in either order. So a name is deleted only once neither has it.
    secrets: HashMap<(ObjectRef, SecretType), PullSecret>,
    /// It has the store ask once for all the first lists' images, and drop what an earlier feed left.
    first_resync: FirstResync,
}

enum FirstResync {
    NotStarted,
    Open { id: u64, listed: HashSet<Source> },
    Finished,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Source {
    Secrets(SecretType),
    Accounts,
}

struct SecretSink(Arc<Mutex<Shared>>, SecretType);
struct AccountSink(Arc<Mutex<Shared>>);

impl Feed {
    pub(super) fn new(changes: Publisher<Change>, cluster: String) -> Self {
        let (secrets, first_resync) = (HashMap::new(), FirstResync::NotStarted);
        Self(Arc::new(Mutex::new(Shared { changes, cluster, secrets, first_resync })))
    }

    pub(super) fn secrets(&self, of_type: SecretType) -> impl Sink<Secret> + use<> {
        SecretSink(Arc::clone(&self.0), of_type)
    }

    pub(super) fn accounts(&self) -> impl Sink<ServiceAccount> + use<> {
        AccountSink(Arc::clone(&self.0))
    }
}

impl Sink<Secret> for SecretSink {
    async fn send(&mut self, event: WatchEvent<Secret>) -> Result<(), Error> {
        let (mut shared, of_type) = (self.0.lock().await, self.1);
        let change = match event {
            WatchEvent::Upsert(key, secret) => Some(shared.set_secret(&key, of_type, &secret)),
            WatchEvent::Remove(key) => Some(shared.remove_secret(&key, of_type)),
            WatchEvent::ResyncStarted => shared.start_resync(),
            WatchEvent::ResyncFinished => shared.finish_resync(Source::Secrets(of_type)),
        };
        shared.publish(change).await
    }
}

impl Sink<ServiceAccount> for AccountSink {
    async fn send(&mut self, event: WatchEvent<ServiceAccount>) -> Result<(), Error> {
        let mut shared = self.0.lock().await;
        let change = match event {
            WatchEvent::Upsert(key, account) => {
                let names = account.image_pull_secrets.iter().flatten().map(|it| &it.name);
                let names = names.filter(|name| !name.is_empty());
                Some(Change::service_account_updated(shared.object(&key), names))
            }
            WatchEvent::Remove(key) => Some(Change::service_account_deleted(shared.object(&key))),
            WatchEvent::ResyncStarted => shared.start_resync(),
            WatchEvent::ResyncFinished => shared.finish_resync(Source::Accounts),
        };
        shared.publish(change).await
    }
}

impl Shared {
    fn object(&self, key: &ObjectKey) -> ObjectRef {
        ObjectRef::new(&self.cluster, key.namespace().unwrap_or_default(), key.name())
    }

    fn set_secret(&mut self, key: &ObjectKey, of_type: SecretType, secret: &Secret) -> Change {
        let body = secret.data.as_ref().and_then(|data| data.get(of_type.data_key()));
        let secret = PullSecret::parse(self.object(key), of_type, body.map_or(&[], |it| &it.0));
        self.secrets.insert((secret.source().clone(), of_type), secret.clone());
        Change::secret_updated(secret)
    }

    fn remove_secret(&mut self, key: &ObjectKey, of_type: SecretType) -> Change {
        let object = self.object(key);
        self.secrets.remove(&(object.clone(), of_type));
        match SECRET_WATCHES.iter().find_map(|(_, it)| self.secrets.get(&(object.clone(), *it))) {
            Some(other) => Change::secret_updated(other.clone()),
            None => Change::secret_deleted(object),
        }
    }

    fn start_resync(&mut self) -> Option<Change> {
        let FirstResync::NotStarted = self.first_resync else {
            return None;
        };
        let id = NEXT_RESYNC.fetch_sub(1, Ordering::Relaxed);
        self.first_resync = FirstResync::Open { id, listed: HashSet::new() };
        Some(Change::resync_started(&self.cluster, id))
    }

    fn finish_resync(&mut self, source: Source) -> Option<Change> {
        let FirstResync::Open { id, listed } = &mut self.first_resync else {
            return None;
        };
        listed.insert(source);
        if listed.len() <= SECRET_WATCHES.len() {
            return None;
        }
        let finished = Change::resync_finished(&self.cluster, *id);
        self.first_resync = FirstResync::Finished;
        Some(finished)
    }

    async fn publish(&self, change: Option<Change>) -> Result<(), Error> {
        match change {
            Some(change) => publish(&self.changes, change).await,
            None => Ok(()),
        }
    }
}
