//! Which objects to watch.

use std::fmt;
use std::marker::PhantomData;

use kube::{Api, Resource};

use super::collection::Collection;

/// The objects that one watch follows, for [`WatcherBuilder::watch`](super::WatcherBuilder::watch).
#[must_use]
pub struct Watch<K> {
    name: String,
    collection: Collection,
    object_type: PhantomData<fn() -> K>,
}

impl<K: Resource> Watch<K> {
    /// Every object that `api` reaches, be it a built-in resource, a custom one or a dynamic one. For
    /// a `PartialObjectMeta`, only metadata is fetched.
    ///
    /// `name` tells the watch from others in metrics, logs and `/readyz`.
    pub fn new(name: impl Into<String>, api: Api<K>) -> Self {
        let path = api.resource_url().to_owned();
        Self::of(name, Collection::new(api.into_client(), &path, K::metadata_api()))
    }
}

impl<K> Watch<K> {
    /// Only the objects that match this label selector, such as `app=cart,tier!=test`.
    pub fn labels(self, selector: impl Into<String>) -> Self {
        Self { collection: self.collection.with_labels(selector.into()), ..self }
    }

    /// Only the objects that match this field selector, such as `spec.nodeName=node-7`.
    pub fn fields(self, selector: impl Into<String>) -> Self {
        Self { collection: self.collection.with_fields(selector.into()), ..self }
    }

    pub(super) fn of(name: impl Into<String>, collection: Collection) -> Self {
        Self { name: name.into(), collection, object_type: PhantomData }
    }

    pub(super) fn into_parts(self) -> (String, Collection) {
        (self.name, self.collection)
    }
}

impl<K> fmt::Debug for Watch<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").field("name", &self.name).finish_non_exhaustive()
    }
}
