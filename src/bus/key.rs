//! Turns users' keys, of any type, into small identities that queues can compare.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, Weak};

use smallvec::SmallVec;

use crate::sync::Mutex;
use crate::unwind;

pub(super) type KeyFn<T> = Box<dyn Fn(&T) -> Key + Send + Sync>;

/// Equal keys from one [`KeyFn`] have one [`KeyId`] for as long as any of them lives. After that
/// the key takes no memory.
pub(super) struct Key(Arc<Entry>);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct KeyId(usize);

impl Key {
    pub(super) fn id(&self) -> KeyId {
        KeyId(Arc::as_ptr(&self.0).addr())
    }
}

pub(super) fn key_fn<T, K>(key_of: impl Fn(&T) -> K + Send + Sync + 'static) -> KeyFn<T>
where
    K: Hash + Eq + Send + 'static,
{
    let hasher = RandomState::new();
    let table = Arc::new(Table(Mutex::new(HashMap::new())));
    Box::new(move |event| {
        let key = key_of(event);
        table.intern(hasher.hash_one(&key), key)
    })
}

/// The live keys by hash, which lets an entry remove itself without a copy of its key.
struct Table<K>(Mutex<HashMap<u64, Bucket<K>>>);

type Bucket<K> = SmallVec<[(K, Weak<Entry>); 1]>;

struct Entry {
    hash: u64,
    table: Arc<dyn Forget>,
}

trait Forget: Send + Sync {
    fn forget_dead(&self, hash: u64);
}

impl<K: Eq + Send + 'static> Table<K> {
    fn intern(self: &Arc<Self>, hash: u64, key: K) -> Key {
        let mut buckets = self.0.lock();
        let bucket = buckets.entry(hash).or_default();
        let mut equal = bucket.iter().filter(|(known, _)| *known == key);
        if let Some(entry) = equal.find_map(|(_, entry)| entry.upgrade()) {
            return Key(entry);
        }
        let table = Arc::clone(self);
        let entry = Arc::new(Entry { hash, table });
        bucket.push((key, Arc::downgrade(&entry)));
        Key(entry)
    }
}

impl<K: Send> Forget for Table<K> {
    fn forget_dead(&self, hash: u64) {
        let mut buckets = self.0.lock();
        let (live, dead): (Bucket<K>, Bucket<K>) = (buckets.remove(&hash).into_iter().flatten())
            .partition(|(_, entry)| entry.strong_count() > 0);
        if !live.is_empty() {
            buckets.insert(hash, live);
        }
        trim(&mut buckets);
        drop(buckets);
        unwind::discard(dead);
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.table.forget_dead(self.hash);
    }
}

/// Gives a map's memory back after a burst of keys.
pub(super) fn trim<K: Hash + Eq, V>(map: &mut HashMap<K, V>) {
    if map.capacity() > 2048 && map.len() < map.capacity() / 8 {
        map.shrink_to(map.len() * 2);
    }
}
