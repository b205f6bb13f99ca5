//! Topics, and the options that they are declared with.

use std::any::{Any, TypeId, type_name};
use std::borrow::Cow;
use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;

use crate::bus::event::{CHECKED, Event};
use crate::bus::key::{KeyFn, key_fn};
use crate::bus::queue::column::Column;
use crate::bus::queue::draft::WeightFn;
use crate::bus::worker::{DeliverColumn, Worker};

/// A name for a stream of events of one type. Declare it on a [`Lane`](crate::Lane).
///
/// ```
/// use lanebus::Topic;
///
/// const PROCESS_EXITS: Topic<u32> = Topic::new("process-exits");
/// assert_eq!(PROCESS_EXITS.name(), "process-exits");
/// ```
pub struct Topic<T> {
    name: Cow<'static, str>,
    event: PhantomData<fn(T) -> T>,
}

impl<T: Event> Topic<T> {
    /// A topic with a fixed name, which can be a `const`.
    pub const fn new(name: &'static str) -> Self {
        Self { name: Cow::Borrowed(name), event: PhantomData }
    }

    /// A topic whose name is known only at run time.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: Cow::Owned(name.into()), event: PhantomData }
    }

    /// The topic's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// See [`TopicConfig::retain_last`].
    pub fn retain_last(&self) -> TopicConfig<T> {
        TopicConfig::from(self).retain_last()
    }

    /// See [`TopicConfig::coalesce_by`].
    pub fn coalesce_by<K: Hash + Eq + Send + 'static>(
        &self,
        key: impl Fn(&T) -> K + Send + Sync + 'static,
    ) -> TopicConfig<T> {
        TopicConfig::from(self).coalesce_by(key)
    }

    /// See [`TopicConfig::weigh_by`].
    pub fn weigh_by(&self, weight: impl Fn(&T) -> usize + Send + Sync + 'static) -> TopicConfig<T> {
        TopicConfig::from(self).weigh_by(weight)
    }
}

impl<T> Clone for Topic<T> {
    fn clone(&self) -> Self {
        Self { name: self.name.clone(), event: PhantomData }
    }
}

impl<T> fmt::Debug for Topic<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Topic").field(&self.name).finish()
    }
}

/// A topic with its options, for [`Lane::topic`](crate::Lane::topic).
#[must_use]
pub struct TopicConfig<T> {
    name: String,
    retains: bool,
    coalesce_by: Option<KeyFn<T>>,
    weigh_by: Option<WeightFn<T>>,
}

impl<T: Event> TopicConfig<T> {
    /// Gives each new consumer the topic's last event first, with no gap or repeat after it. An
    /// event that has no consumer yet is then not a failure.
    pub fn retain_last(mut self) -> Self {
        self.retains = true;
        self
    }

    /// Lets a new event replace a waiting one with the same key. It keeps that one's place in line
    /// and needs no room. `key` runs as part of the publish. A key may outlive its event until the
    /// queue is idle.
    pub fn coalesce_by<K: Hash + Eq + Send + 'static>(
        mut self,
        key: impl Fn(&T) -> K + Send + Sync + 'static,
    ) -> Self {
        self.coalesce_by = Some(key_fn(key));
        self
    }

    /// Gives each event a weight, in bytes or any other unit, for [`Lane::max_weight`](crate::Lane::max_weight)
    /// to bound. Without this, events weigh nothing. `weight` runs once, as part of the publish.
    ///
    /// ```
    /// use lanebus::{Bus, Lane, Topic};
    ///
    /// const REPORTS: Topic<Vec<u8>> = Topic::new("reports");
    ///
    /// let lane = Lane::concurrent("upload").max_weight(64 << 20).topic(REPORTS.weigh_by(Vec::len));
    /// let bus = Bus::builder().lane(lane).build()?;
    /// # Ok::<(), lanebus::Error>(())
    /// ```
    pub fn weigh_by(mut self, weight: impl Fn(&T) -> usize + Send + Sync + 'static) -> Self {
        self.weigh_by = Some(Box::new(weight));
        self
    }
}

impl<T: Event> From<&Topic<T>> for TopicConfig<T> {
    fn from(topic: &Topic<T>) -> Self {
        Self { name: topic.name().to_owned(), retains: false, coalesce_by: None, weigh_by: None }
    }
}

impl<T> fmt::Debug for TopicConfig<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TopicConfig")
            .field("name", &self.name)
            .field("retains", &self.retains)
            .field("coalesces", &self.coalesce_by.is_some())
            .field("is_weighed", &self.weigh_by.is_some())
            .finish()
    }
}

/// A topic whose type is put away, so that one lane can carry many.
pub(crate) struct DeclaredTopic {
    name: String,
    event_type: TypeId,
    event_type_name: &'static str,
    retains: bool,
    /// A `KeyFn` of the event type.
    coalesce_by: Option<Box<dyn Any + Send + Sync>>,
    /// A `WeightFn` of the event type.
    weigh_by: Option<Box<dyn Any + Send + Sync>>,
    new_column: fn() -> Column,
    deliver_column: DeliverColumn,
}

impl DeclaredTopic {
    pub(crate) fn new<T: Event>(
        TopicConfig { name, retains, coalesce_by, weigh_by }: TopicConfig<T>,
    ) -> Self {
        Self {
            name,
            event_type: TypeId::of::<T>(),
            event_type_name: type_name::<T>(),
            retains,
            coalesce_by: coalesce_by.map(|key| Box::new(key) as _),
            weigh_by: weigh_by.map(|weight| Box::new(weight) as _),
            new_column: Column::of::<T>,
            deliver_column: Worker::deliver_column::<T>,
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn event_type(&self) -> TypeId {
        self.event_type
    }

    pub(crate) fn event_type_name(&self) -> &'static str {
        self.event_type_name
    }

    #[inline]
    pub(crate) fn retains(&self) -> bool {
        self.retains
    }

    #[inline]
    pub(crate) fn coalesce_by<T: Event>(&self) -> Option<&KeyFn<T>> {
        self.coalesce_by.as_ref().map(|key| key.downcast_ref().expect(CHECKED))
    }

    pub(crate) fn coalesces(&self) -> bool {
        self.coalesce_by.is_some()
    }

    #[inline]
    pub(crate) fn weigh_by<T: Event>(&self) -> Option<&WeightFn<T>> {
        self.weigh_by.as_ref().map(|weight| weight.downcast_ref().expect(CHECKED))
    }

    #[inline]
    pub(crate) fn is_weighed(&self) -> bool {
        self.weigh_by.is_some()
    }

    pub(crate) fn new_column(&self) -> Column {
        (self.new_column)()
    }

    pub(crate) fn deliver_column(&self) -> DeliverColumn {
        self.deliver_column
    }
}

impl fmt::Debug for DeclaredTopic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.name, self.event_type_name)
    }
}
