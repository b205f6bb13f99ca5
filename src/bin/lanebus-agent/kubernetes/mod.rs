//! Turns Kubernetes objects, lists and watch events into the library's types.

mod field;
mod namespaces;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use lanebus::pull_secrets::{self, Change, ObjectRef, PullSecret, SecretType};
use lanebus::scope::{Cluster, Namespace};

use self::field::Field;
pub(crate) use self::namespaces::Namespaces;
use crate::input::{Document, Place, Problem};

const KINDS: [&str; 3] = ["Namespace", "Secret", "ServiceAccount"];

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
    /// A secret or a service account that names no namespace.
    pub(crate) took_default_namespace: bool,
    /// The entries of a pull secret that were left out.
    pub(crate) refused: Vec<pull_secrets::Error>,
}

/// Reads the objects of one cluster.
#[derive(Clone)]
pub(crate) struct Decoder {
    cluster: Cluster,
    default_namespace: String,
}

#[derive(Clone, Copy)]
enum Presence {
    Exists,
    Deleted,
}

#[derive(Default)]
struct Found {
    objects: Vec<Result<Object, Problem>>,
    problems: usize,
}

impl Found {
    /// Later ones are only counted: a message is hundreds of times the size of the least bad object.
    const MOST_PROBLEMS: usize = 10_000;

    fn push(&mut self, object: Result<Object, Problem>) {
        self.problems += usize::from(object.is_err());
        if object.is_ok() || self.problems <= Self::MOST_PROBLEMS {
            self.objects.push(object);
        }
    }
}

impl Decoder {
    pub(crate) fn new(cluster: Cluster) -> Self {
        Self { cluster, default_namespace: "default".into() }
    }

    /// For objects that name none, as with `kubectl apply --namespace`.
    pub(crate) fn default_namespace(mut self, namespace: &str) -> Self {
        self.default_namespace = namespace.into();
        self
    }

    /// Each object in `document`, in order. A bad one costs only itself.
    pub(crate) fn objects(&self, document: &Document) -> Vec<Result<Object, Problem>> {
        let mut found = Found::default();
        let root = Field::new(document.place.clone(), &document.value);
        self.collect(&root, None, Presence::Exists, &mut found);
        let unlisted = found.problems.saturating_sub(Found::MOST_PROBLEMS);
        if unlisted > 0 {
            found.objects.push(Err(root.place.problem(format!("has {unlisted} more bad objects"))));
        }
        found.objects
    }

    fn collect(
        &self,
        field: &Field<'_>,
        implied_kind: Option<&str>,
        presence: Presence,
        found: &mut Found,
    ) {
        match shape(field, implied_kind) {
            Ok(Shape::List(items, kind)) => {
                for item in items {
                    self.collect(&item, kind, presence, found);
                }
            }
            Ok(Shape::Event(object, presence)) => self.collect(&object, None, presence, found),
            Ok(Shape::Bookmark) => {}
            Ok(Shape::Object(kind)) => found.push(self.object(field, kind, presence)),
            Err(problem) => found.push(Err(problem)),
        }
    }

    fn object(&self, field: &Field<'_>, kind: &str, presence: Presence) -> Result<Object, Problem> {
        let mut object = Object {
            place: field.place.clone(),
            update: None,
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
            return Ok(object);
        }

        let namespace = metadata.get("namespace")?.text()?;
        object.took_default_namespace = namespace.is_none();
        let namespace = namespace.unwrap_or(&self.default_namespace);
        let at = ObjectRef::new(self.cluster.id(), namespace, name);
        let change = match (kind, presence) {
            ("Secret", Presence::Exists) => match pull_secret(field, &at)? {
                Some(secret) => {
                    object.refused = secret.errors().to_vec();
                    Change::secret_updated(secret)
                }
                // It may have taken the name of one that was a pull secret.
                None => Change::secret_deleted(at),
            },
            ("Secret", Presence::Deleted) => Change::secret_deleted(at),
            (_, Presence::Exists) => Change::service_account_updated(at, secret_names(field)?),
            (_, Presence::Deleted) => Change::service_account_deleted(at),
        };
        object.update = Some(Update::PullSecrets(change));
        Ok(object)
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
        let labels = metadata.get("labels")?.text_entries()?;
        let namespace = Namespace::new(&self.cluster, id, name).with_labels(labels);
        Ok(NamespaceUpdate::Set(namespace))
    }
}

enum Shape<'a> {
    /// With the kind of its items, which the API server leaves out of a `SecretList`'s.
    List(Box<dyn Iterator<Item = Field<'a>> + 'a>, Option<&'a str>),
    Event(Field<'a>, Presence),
    Bookmark,
    Object(&'a str),
}

fn shape<'a>(field: &Field<'a>, implied_kind: Option<&'a str>) -> Result<Shape<'a>, Problem> {
    if field.is_list() {
        return Ok(Shape::List(Box::new(field.items()?), None));
    }
    let kind = field.get("kind")?.text()?.or(implied_kind);
    if field.has("object") && matches!(kind, None | Some("WatchEvent")) {
        return event(field);
    }
    let kind =
        kind.ok_or_else(|| (field.place).problem("has no `kind`, so is no Kubernetes object"))?;
    Ok(match kind.strip_suffix("List") {
        Some(of) if field.has("items") => {
            let of = Some(of).filter(|of| !of.is_empty());
            Shape::List(Box::new(field.get("items")?.items()?), of)
        }
        Some("") => return Err(field.place.problem("is a `List` with no `items`")),
        _ => Shape::Object(kind),
    })
}

fn event<'a>(field: &Field<'a>) -> Result<Shape<'a>, Problem> {
    let (event_type, object) = (field.get("type")?, field.get("object")?);
    match event_type.required_text()? {
        "ADDED" | "MODIFIED" => Ok(Shape::Event(object, Presence::Exists)),
        "DELETED" => Ok(Shape::Event(object, Presence::Deleted)),
        "BOOKMARK" => Ok(Shape::Bookmark),
        "ERROR" => {
            let reason = object.get("reason")?.text()?.unwrap_or("none given");
            Err((field.place).problem(format_args!("the watch failed, with the reason {reason:?}")))
        }
        _ => Err((event_type.place).problem("must be ADDED, MODIFIED, DELETED, BOOKMARK or ERROR")),
    }
}

/// `None` for a secret of another type.
fn pull_secret(secret: &Field<'_>, at: &ObjectRef) -> Result<Option<PullSecret>, Problem> {
    let written = secret.get("type")?.text()?.unwrap_or_default();
    let Ok(secret_type) = written.parse::<SecretType>() else {
        return Ok(None);
    };
    let key = secret_type.data_key();
    // The API server lets `stringData` overwrite `data`.
    let body = match secret.get("stringData")?.get(key)?.text()? {
        Some(text) => text.into(),
        None => base64(&secret.get("data")?.get(key)?)?,
    };
    Ok(Some(PullSecret::parse(at.clone(), secret_type, &body)))
}

/// The `base64` command wraps its lines, and YAML may fold them.
fn base64(field: &Field<'_>) -> Result<Vec<u8>, Problem> {
    let text: String = field.text()?.unwrap_or_default().split_ascii_whitespace().collect();
    let decoded = STANDARD_NO_PAD.decode(text.trim_end_matches('='));
    decoded.map_err(|_| (field.place).problem("is not base64; plain text goes under `stringData`"))
}

fn secret_names<'a>(account: &Field<'a>) -> Result<Vec<&'a str>, Problem> {
    let mut names = Vec::new();
    for reference in account.get("imagePullSecrets")?.items()? {
        names.extend(reference.get("name")?.text()?);
    }
    Ok(names)
}
