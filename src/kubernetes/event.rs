//! What a watch publishes.

use std::fmt;
use std::sync::Arc;

/// One step of a watch. Applied in order, the upserts and removals keep a copy of the resource current.
///
/// Its `Debug` shows no object, since that may be a Secret.
#[non_exhaustive]
pub enum WatchEvent<K> {
    /// An object was created, changed or listed again.
    Upsert(ObjectKey, Arc<K>),
    /// An object was deleted, no longer matches the selectors, or can no longer be decoded. One that
    /// was deleted and made again is removed before its successor's upsert.
    Remove(ObjectKey),
    /// A list has begun: the first, or one after a gap. If it fails, this comes again.
    ResyncStarted,
    /// The list is whole. What it lacked has been removed, just before this.
    ResyncFinished,
}

impl<K> Clone for WatchEvent<K> {
    fn clone(&self) -> Self {
        match self {
            Self::Upsert(key, object) => Self::Upsert(key.clone(), Arc::clone(object)),
            Self::Remove(key) => Self::Remove(key.clone()),
            Self::ResyncStarted => Self::ResyncStarted,
            Self::ResyncFinished => Self::ResyncFinished,
        }
    }
}

impl<K> fmt::Debug for WatchEvent<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Upsert(key, _) => f.debug_tuple("Upsert").field(key).finish_non_exhaustive(),
            Self::Remove(key) => f.debug_tuple("Remove").field(key).finish(),
            Self::ResyncStarted => f.write_str("ResyncStarted"),
            Self::ResyncFinished => f.write_str("ResyncFinished"),
        }
    }
}

/// Which object an event is about. It displays as `namespace/name`, or as the name alone.
///
/// Keys are equal only if their UIDs are too.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectKey {
    name: ObjectName,
    uid: Box<str>,
}

/// What an object shares with one that is made in its place.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ObjectName {
    namespace: Option<Box<str>>,
    name: Box<str>,
}

impl ObjectKey {
    /// For making events in tests of your consumers.
    pub fn new(namespace: Option<&str>, name: &str, uid: &str) -> Self {
        Self::of(ObjectName::new(namespace.map(Box::from), name.into()), uid.into())
    }

    pub(super) fn of(name: ObjectName, uid: Box<str>) -> Self {
        Self { name, uid }
    }

    /// `None` for an object that is in none, such as a node.
    pub fn namespace(&self) -> Option<&str> {
        self.name.namespace.as_deref()
    }

    /// The object's name.
    pub fn name(&self) -> &str {
        &self.name.name
    }

    /// Tells it from an earlier or later object of the same name.
    pub fn uid(&self) -> &str {
        &self.uid
    }

    pub(super) fn object_name(&self) -> &ObjectName {
        &self.name
    }
}

impl ObjectName {
    pub(super) fn new(namespace: Option<Box<str>>, name: Box<str>) -> Self {
        Self { namespace, name }
    }
}

impl fmt::Display for ObjectKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.namespace() {
            Some(namespace) => write!(f, "{namespace}/{}", self.name()),
            None => f.write_str(self.name()),
        }
    }
}
