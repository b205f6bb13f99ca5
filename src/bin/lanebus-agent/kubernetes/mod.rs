//! Turns Kubernetes objects, lists and watch events into the library's types.

mod envelope;
mod field;
mod namespaces;
mod secrets;

use std::collections::HashMap;

use lanebus::pull_secrets::{self, Change, ObjectRef};
use lanebus::scope::{Cluster, Namespace};

use self::envelope::{Entry, KINDS, Presence};
use self::field::Field;
pub(crate) use self::namespaces::Namespaces;
use self::secrets::{pull_secret, secret_names};
use crate::input::{Document, Place, Problem};

/// The API server gives it to every namespace, whatever a manifest says.
const NAME_LABEL: &str = "kubernetes.io/metadata.name";

/// What an object means to the agent. It has no way to show a password, so it can be an event.
#[derive(Clone)]
pub(crate) enum Update {
    Namespace(NamespaceUpdate),
    PullSecrets(Change),
}

#[derive(Clone)]
pub(crate) enum NamespaceUpdate {
    Set(Namespace),
    Delete {
        name: String,
    },
    /// Comes from no object: asks for the cluster and its namespaces to be published again.
    Resend,
}

/// One object that could be read.
pub(crate) struct Object {
    pub(crate) place: Place,
    /// `None` for a kind that the agent has no use for.
    pub(crate) update: Option<Update>,
    /// If it shows that a namespace is gone, the change that removes what was in that.
    pub(crate) cleanup: Option<Change>,
    /// A secret or a service account that names no namespace.
    pub(crate) took_default_namespace: bool,
    /// The entries of a pull secret that were left out.
    pub(crate) refused: Vec<pull_secrets::Error>,
}

/// Reads the objects of one cluster.
pub(crate) struct Decoder {
    cluster: Cluster,
    default_namespace: String,
    /// By name, to notice one that was made again with its deletion unseen.
    namespace_uids: HashMap<String, String>,
}

impl Decoder {
    pub(crate) fn new(cluster: Cluster) -> Self {
        Self { cluster, default_namespace: "default".into(), namespace_uids: HashMap::new() }
    }

    /// For objects that name none, as with `kubectl apply --namespace`.
    pub(crate) fn default_namespace(mut self, namespace: &str) -> Self {
        self.default_namespace = namespace.into();
        self
    }

    /// Each object in `document`, in order. A bad one costs only itself.
    pub(crate) fn objects(
        &mut self,
        document: &Document,
    ) -> impl Iterator<Item = Result<Object, Problem>> {
        let root = Field::new(document.place.clone(), &document.value);
        envelope::open(root, None, Presence::Exists).map(|entry| self.object(entry?))
    }

    fn object(&mut self, Entry { field, kind, presence }: Entry<'_>) -> Result<Object, Problem> {
        let mut object = Object {
            place: field.place.clone(),
            update: None,
            cleanup: None,
            took_default_namespace: false,
            refused: Vec::new(),
        };
        // Custom resources reuse these kinds' names, in groups of their own.
        let in_a_group = (field.get("apiVersion")?.text()?).is_some_and(|api| api.contains('/'));
        let known = KINDS.into_iter().find(|known| known.eq_ignore_ascii_case(kind));
        // To ignore a mistyped kind as unknown would lose the object in silence.
        if known.is_some_and(|known| known != kind)
            || !kind.chars().all(|c| c.is_ascii_alphanumeric())
        {
            let cause = "must be spelt exactly, as in `Namespace`, `Secret` or `ServiceAccount`";
            return Err(field.place.field("kind").problem(cause));
        }
        if in_a_group || known.is_none() {
            return Ok(object);
        }
        let metadata = field.get("metadata")?;
        let name = metadata.get("name")?.required_text()?;
        if kind == "Namespace" {
            object.update = Some(Update::Namespace(self.namespace(&metadata, name, presence)?));
            if self.ends_a_namespace(name, metadata.get("uid")?.text()?, presence) {
                object.cleanup = Some(Change::namespace_deleted(self.cluster.id(), name));
            }
            return Ok(object);
        }

        let namespace = metadata.get("namespace")?.text()?;
        object.took_default_namespace = namespace.is_none();
        let namespace = namespace.unwrap_or(&self.default_namespace);
        let at = ObjectRef::new(self.cluster.id(), namespace, name);
        let change = match (kind, presence) {
            ("Secret", Presence::Exists) => match pull_secret(&field, &at)? {
                Some(secret) => {
                    object.refused = secret.errors().to_vec();
                    Change::secret_updated(secret)
                }
                // It may have taken the name of one that was a pull secret.
                None => Change::secret_deleted(at),
            },
            ("Secret", Presence::Deleted) => Change::secret_deleted(at),
            (_, Presence::Exists) => Change::service_account_updated(at, secret_names(&field)?),
            (_, Presence::Deleted) => Change::service_account_deleted(at),
        };
        object.update = Some(Update::PullSecrets(change));
        Ok(object)
    }

    fn ends_a_namespace(&mut self, name: &str, uid: Option<&str>, presence: Presence) -> bool {
        match (presence, uid) {
            (Presence::Deleted, _) => {
                self.namespace_uids.remove(name);
                true
            }
            (_, Some(uid)) => {
                self.namespace_uids.insert(name.into(), uid.into()).is_some_and(|it| it != uid)
            }
            (_, None) => false,
        }
    }

    fn namespace(
        &self,
        metadata: &Field<'_>,
        name: &str,
        presence: Presence,
    ) -> Result<NamespaceUpdate, Problem> {
        if let Presence::Deleted = presence {
            return Ok(NamespaceUpdate::Delete { name: name.into() });
        }
        // A manifest has no UID until it is applied.
        let id = metadata.get("uid")?.text()?.unwrap_or(name);
        let mut labels = metadata.get("labels")?.text_entries()?;
        labels.retain(|&(key, _)| key != NAME_LABEL);
        labels.push((NAME_LABEL, name));
        let namespace = Namespace::new(&self.cluster, id, name).with_labels(labels);
        Ok(NamespaceUpdate::Set(namespace))
    }
}
