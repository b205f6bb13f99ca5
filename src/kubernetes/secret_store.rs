//! The certificate store in a Secret. `docs/kubernetes.md` gives its format.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{GetParams, PostParams};
use kube::core::Request;
use kube::{Client, Resource, ResourceExt};
use parking_lot::Mutex;

use super::api::{self, Response};
use super::error as watch;
use crate::certs::{Certificate, Error, ErrorKind, Identity, Store};
use crate::common::quoted::Quoted;

const TYPE: &str = "kubernetes.io/tls";
const KEYS: [&str; 3] = ["tls.crt", "tls.key", "ca.crt"];
const NEXT_KEY: &str = "next.key";
const MANAGED_BY: (&str, &str) = ("app.kubernetes.io/managed-by", "lanebus");
const FORMAT: (&str, &str) = ("lanebus/format", "1");
const OWNER: &str = "lanebus/owner";

const TIMEOUT: Duration = Duration::from_secs(30);
/// A write that loses a race is tried again, since the winner may have changed only a label.
const WRITE_ATTEMPTS: usize = 5;

/// A certificate [`Store`] in a Secret of type `kubernetes.io/tls`, with `tls.crt`, `tls.key` and `ca.crt`.
///
/// Replicas may share one. A save never replaces a good certificate that this store has yet to load:
/// that is a [`Conflict`](ErrorKind::Conflict), after which a refresher takes up the other replica's.
/// It needs the verbs `get`, `create` and `update`.
#[derive(Clone)]
pub struct SecretStore {
    client: Client,
    namespace: String,
    name: String,
    access: Access,
    owner_references: Vec<OwnerReference>,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Debug, Clone)]
enum Access {
    Owned { owner: String },
    ReadOnly,
}

/// What a save may replace, besides a Secret that is missing or damaged.
enum Seen {
    /// No load has been tried, so the caller means to replace whatever is there.
    Anything,
    Nothing,
    Certificate(Certificate),
}

impl SecretStore {
    /// A Secret to write to, which the first save creates and marks with `owner`.
    ///
    /// Give each certificate its own `owner`, such as its name, and keep it across restarts and
    /// replicas. A Secret with another owner's mark, or with none, is a permanent
    /// [`ForeignSecret`](ErrorKind::ForeignSecret) error, and is not touched.
    pub fn new(
        client: Client,
        namespace: impl Into<String>,
        name: impl Into<String>,
        owner: impl Into<String>,
    ) -> Self {
        let access = Access::Owned { owner: owner.into() };
        Self { access, ..Self::read_only(client, namespace, name) }
    }

    /// A Secret that something else updates, such as cert-manager, for a
    /// [follower](crate::certs::Refresher::follower). It needs no mark, no `ca.crt`, and only `get`.
    pub fn read_only(
        client: Client,
        namespace: impl Into<String>,
        name: impl Into<String>,
    ) -> Self {
        Self {
            client,
            namespace: namespace.into(),
            name: name.into(),
            access: Access::ReadOnly,
            owner_references: Vec::new(),
            seen: Arc::new(Mutex::new(Seen::Anything)),
        }
    }

    /// Has each save add this reference, so that Kubernetes deletes the Secret with its owner, such
    /// as the agent's Deployment.
    #[must_use]
    pub fn with_owner_reference(mut self, owner: OwnerReference) -> Self {
        self.owner_references.push(owner);
        self
    }

    async fn read(&self) -> Result<Option<Identity>, Error> {
        if let seen @ Seen::Anything = &mut *self.seen.lock() {
            *seen = Seen::Nothing;
        }
        let identity = self.get().await?.as_ref().map(identity_in).transpose()?;
        if let Some(identity) = &identity {
            *self.seen.lock() = Seen::Certificate(identity.certificate().clone());
        }
        Ok(identity)
    }

    async fn write(&self, identity: &Identity) -> Result<(), Error> {
        let Access::Owned { owner } = &self.access else {
            let why = "it was opened read-only; follow it, or open it with `SecretStore::new`";
            return Err(Error::new(ErrorKind::InvalidOption, why));
        };
        for _ in 0..WRITE_ATTEMPTS {
            let stored = self.get().await?;
            if let Some(Ok(stored)) = stored.as_ref().map(identity_in)
                && stored.certificate() != identity.certificate()
                && !self.has_seen(stored.certificate())
            {
                return Err(Error::conflict("another writer saved a certificate first"));
            }
            if self.put(stored, owner, identity).await? {
                *self.seen.lock() = Seen::Certificate(identity.certificate().clone());
                return Ok(());
            }
        }
        Err(Error::unavailable("something else keeps changing it"))
    }

    fn has_seen(&self, certificate: &Certificate) -> bool {
        match &*self.seen.lock() {
            Seen::Anything => true,
            Seen::Nothing => false,
            Seen::Certificate(seen) => seen == certificate,
        }
    }

    /// Fails if the Secret is someone else's.
    async fn get(&self) -> Result<Option<Secret>, Error> {
        let response = self.send(self.secrets()?.get(&self.name, &GetParams::default())).await?;
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(None);
        }
        let secret = decode(response).await.map_err(Error::unavailable)?;
        if let Access::Owned { owner } = &self.access {
            check_owner(&secret, owner)?;
        }
        Ok(Some(secret))
    }

    /// False if the Secret is no longer `stored`, which has its resource version.
    async fn put(
        &self,
        stored: Option<Secret>,
        owner: &str,
        identity: &Identity,
    ) -> Result<bool, Error> {
        let exists = stored.is_some();
        let mut secret = stored.unwrap_or_else(|| self.marked_secret(owner));
        let certificate = identity.certificate();
        let files = [certificate.chain_pem(), identity.key_pem(), certificate.ca_bundle_pem()];
        let data = KEYS.map(String::from).into_iter().zip(files.map(|pem| ByteString(pem.into())));
        let stored = secret.data.get_or_insert_default();
        stored.remove(NEXT_KEY);
        stored.extend(
            data.chain(
                identity.next_key_pem().map(|pem| (NEXT_KEY.into(), ByteString(pem.into()))),
            ),
        );
        for reference in &self.owner_references {
            let references = secret.owner_references_mut();
            // An owner that was made again has a new UID.
            references.retain(|it| (&it.kind, &it.name) != (&reference.kind, &reference.name));
            references.push(reference.clone());
        }

        let body = serde_json::to_vec(&secret).map_err(Error::retryable)?;
        let params = PostParams { field_manager: Some(MANAGED_BY.1.into()), dry_run: false };
        let (verb, request) = match exists {
            true => ("update", self.secrets()?.replace(&self.name, &params, body)),
            false => ("create", self.secrets()?.create(&params, body)),
        };
        let response = self.send(request).await?;
        let status = response.status();
        if status == StatusCode::CONFLICT || exists && status == StatusCode::NOT_FOUND {
            return Ok(false);
        }
        response.error_for_status(verb).map(|_| true).map_err(Error::unavailable)
    }

    fn marked_secret(&self, owner: &str) -> Secret {
        let owned = |(key, value): (&str, &str)| (key.to_owned(), value.to_owned());
        let mut secret = Secret { type_: Some(TYPE.into()), ..Secret::default() };
        secret.metadata.name = Some(self.name.clone());
        secret.labels_mut().extend([owned(MANAGED_BY)]);
        secret.annotations_mut().extend([FORMAT, (OWNER, owner)].map(owned));
        secret
    }

    fn secrets(&self) -> Result<Request, Error> {
        let is_label = |label: &str| {
            let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
            label.starts_with(is_plain)
                && label.ends_with(is_plain)
                && label.chars().all(|c| is_plain(c) || c == '-')
        };
        let fits = self.namespace.len() <= 63 && self.name.len() <= 253;
        if !(fits && is_label(&self.namespace) && self.name.split('.').all(is_label)) {
            let why = "Kubernetes allows only lower-case letters, digits and inner hyphens: up to 63 in a \
                       namespace, and 253, with dots, in a name";
            return Err(Error::new(ErrorKind::InvalidOption, why));
        }
        Ok(Request::new(Secret::url_path(&(), Some(&self.namespace))))
    }

    async fn send(&self, request: api::Request) -> Result<Response, Error> {
        let request = api::built(request).map_err(Error::permanent)?;
        api::send(&self.client, request, TIMEOUT).await.map_err(Error::unavailable)
    }

    fn placed(&self, error: Error) -> Error {
        error.at(format_args!("Secret {}", Quoted(&format!("{}/{}", self.namespace, self.name))))
    }
}

impl Store for SecretStore {
    async fn load(&self) -> Result<Option<Identity>, Error> {
        self.read().await.map_err(|error| self.placed(error))
    }

    async fn save(&self, identity: &Identity) -> Result<(), Error> {
        self.write(identity).await.map_err(|error| self.placed(error))
    }

    fn is_shared(&self) -> bool {
        true
    }
}

impl fmt::Debug for SecretStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecretStore")
            .field("namespace", &self.namespace)
            .field("name", &self.name)
            .field("access", &self.access)
            .finish_non_exhaustive()
    }
}

async fn decode(response: Response) -> Result<Secret, watch::Error> {
    let kind = watch::ErrorKind::InvalidResponse;
    let body = response.error_for_status("get")?.bytes().await?.ok_or_else(api::too_large)?;
    let secret: Secret = serde_json::from_slice(&body)
        .map_err(|cause| watch::Error::undecodable(kind, "the answer", &cause))?;
    // A write without one would replace whatever is there.
    match secret.metadata.resource_version {
        Some(_) => Ok(secret),
        None => Err(watch::Error::new(kind, "the answer has no resource version")),
    }
}

fn check_owner(secret: &Secret, owner: &str) -> Result<(), Error> {
    let foreign = |reason: String| {
        let message = format!("it belongs to someone else and was left alone: {reason}");
        Err(Error::new(ErrorKind::ForeignSecret, message))
    };
    for (key, expected) in [(OWNER, owner), FORMAT] {
        match secret.annotations().get(key) {
            Some(found) if found == expected => {}
            Some(found) => {
                return foreign(format!("its {key} is {}, not {expected:?}", Quoted(found)));
            }
            None => {
                return foreign(format!(
                    "it has no annotation {key}; use another name, or follow it"
                ));
            }
        }
    }
    match secret.type_.as_deref() {
        Some(TYPE) => Ok(()),
        _ => foreign(format!("its type is not {TYPE}")),
    }
}

fn identity_in(secret: &Secret) -> Result<Identity, Error> {
    let file =
        |key| secret.data.as_ref().and_then(|data| data.get(key)).map_or(&[][..], |it| &it.0);
    let [chain, key, ca_bundle] = KEYS.map(file);
    let identity = Identity::from_pem(chain, key, ca_bundle)?;
    match file(NEXT_KEY) {
        [] => Ok(identity),
        next_key => identity.with_next_key(next_key),
    }
}
