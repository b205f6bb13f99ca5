//! Users' keys, of any type, in a form that queues can compare.

use std::any::Any;
use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, Hash, Hasher, RandomState};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::unwind;

pub(crate) type KeyFn<T> = Box<dyn Fn(&T) -> Key + Send + Sync>;

/// Only the keys of one [`KeyFn`] are ever equal.
#[derive(Clone)]
pub(crate) struct Key {
    hash: u64,
    value: Arc<dyn AnyValue>,
}

pub(crate) fn key_fn<T, K>(key_of: impl Fn(&T) -> K + Send + Sync + 'static) -> KeyFn<T>
where
    K: Hash + Eq + Send + 'static,
{
    let hasher = RandomState::new();
    Box::new(move |event| {
        let key = key_of(event);
        Key { hash: hasher.hash_one(&key), value: Arc::new(Value(Mutex::new(Some(key)))) }
    })
}

impl Key {
    pub(crate) fn hash(&self) -> u64 {
        self.hash
    }

    /// A comparison that panics counts as unequal.
    pub(crate) fn equals(&self, other: &Self) -> bool {
        self.hash == other.hash
            && unwind::catch(|| self.value.equals(&*other.value)).unwrap_or(false)
    }
}

trait AnyValue: Any + Send + Sync {
    fn equals(&self, other: &dyn Any) -> bool;
}

/// The lock is never contended. It is there because queues share a key, which need not be `Sync`.
struct Value<K>(Mutex<Option<K>>);

impl<K: Eq + Send + 'static> AnyValue for Value<K> {
    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref::<Self>().is_some_and(|other| *self.0.lock() == *other.0.lock())
    }
}

impl<K> Drop for Value<K> {
    fn drop(&mut self) {
        unwind::discard(self.0.get_mut().take());
    }
}

/// A map from keys' hashes, which it does not hash again.
pub(crate) type ByHash<V> = HashMap<u64, V, BuildHasherDefault<AlreadyHashed>>;

#[derive(Default)]
pub(crate) struct AlreadyHashed(u64);

impl Hasher for AlreadyHashed {
    fn write(&mut self, _: &[u8]) {
        unreachable!("its map's keys are `u64`");
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
