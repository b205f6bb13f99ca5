//! All that a seed decides before a round begins.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use lanebus::Overflow;
use lanebus::snapshot::LaneKind;

pub(super) type TopicId = usize;
pub(super) type ConsumerId = usize;

pub(super) const UNBOUNDED: usize = usize::MAX;

pub(super) const MAX_PARTS: usize = 3;

/// Where the hook publishes. It does not hear of the failures of these events and their descendants, so
/// keeping them on one topic keeps the ledger exact on most others.
pub(super) const DEAD_LETTERS: TopicId = 0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Pace {
    /// A few events, tight queues and frequent mishaps.
    Rough,
    /// Many events, roomy queues and rare mishaps, which is what reaches the bus's fast paths.
    Flood,
    /// As a flood, but most of its events come from one call, whose own queue they overfill.
    Burst,
}

/// More than a runaway loop may put over any of the capacities here.
pub(super) const BURST: u32 = 72_000;

#[derive(Debug, Clone)]
pub(super) struct Topology {
    pub(super) seed: u64,
    pub(super) pace: Pace,
    pub(super) runtime_threads: usize,
    pub(super) has_hook: bool,
    pub(super) lanes: Vec<LanePlan>,
    pub(super) topics: Vec<TopicPlan>,
    pub(super) consumers: Vec<ConsumerPlan>,
    pub(super) sources: usize,
    /// The events that each source offers, unless the bus closes first.
    pub(super) quota: usize,
    /// How far the first source is through its quota when the ending begins.
    pub(super) ends_at: usize,
    pub(super) ending: Ending,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct QueuePlan {
    pub(super) capacity: usize,
    pub(super) max_weight: usize,
    pub(super) overflow: Overflow,
}

#[derive(Debug, Clone)]
pub(super) struct LanePlan {
    pub(super) kind: LaneKind,
    pub(super) queue: QueuePlan,
    pub(super) traced: bool,
}

#[derive(Debug, Clone)]
pub(super) struct TopicPlan {
    pub(super) lane: usize,
    pub(super) retains: bool,
    pub(super) coalesces: bool,
    pub(super) is_weighed: bool,
}

#[derive(Debug, Clone)]
pub(super) struct ConsumerPlan {
    pub(super) topic: TopicId,
    pub(super) form: Form,
    pub(super) own_queue: Option<QueuePlan>,
    pub(super) concurrency: usize,
    pub(super) ordered: bool,
    /// Its most events, and its longest wait.
    pub(super) batch: Option<(usize, Duration)>,
    pub(super) has_dead_letters: bool,
    pub(super) attempts: u32,
    pub(super) timeout: Option<Duration>,
    pub(super) filters: bool,
    pub(super) ignores: Option<Voice>,
    /// Any topic at all, so rings of every length come up.
    pub(super) publishes_to: Option<TopicId>,
    /// One call in this many goes wrong.
    pub(super) mishap_odds: u32,
    /// The source that registers and cancels it.
    pub(super) patron: usize,
    /// How far its patron is through its quota by then; `None` for one there from the start.
    pub(super) joins_at: Option<usize>,
    pub(super) exit: Exit,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Handle,
    HandleParallel,
    HandleAsync,
    HandleWith,
    Stream,
    ForwardTo,
    /// One topic of a component. Its parts are in a row, and the first has the subscription.
    Part {
        first: ConsumerId,
        is_urgent: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Exit {
    Stays,
    /// Its patron cancels it, this far through its quota.
    CancelledAt(usize),
    /// After this many events it cancels itself, or drops its stream or receiver.
    QuitsAfter(usize),
}

/// Who publishes. Each has a publisher of its own on every topic.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Voice {
    Handlers,
    Hook,
    Source(usize),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    /// A shutdown whose grace never runs out.
    Drain,
    /// A shutdown with little grace or none. If `jammed`, calls stick until it has returned.
    Cut { grace: Duration, jammed: bool },
    /// The last handle is dropped.
    Drop,
}

impl Topology {
    pub(super) fn draw(seed: u64, pace: Pace) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let sources = rng.usize(1..=4);
        let events = match pace {
            Pace::Rough | Pace::Burst => rng.usize(40..1_200),
            Pace::Flood => rng.usize(50_000..150_000),
        };
        let quota = events / sources;
        let lanes: Vec<_> = (0..rng.usize(1..=3)).map(|_| LanePlan::draw(rng, pace)).collect();
        let topics = (0..rng.usize(2..=5))
            .map(|topic| TopicPlan {
                lane: rng.usize(..lanes.len()),
                retains: topic != DEAD_LETTERS && one_in(rng, 4),
                coalesces: one_in(rng, 5),
                is_weighed: one_in(rng, 3),
            })
            .collect();
        let mut topology = Self {
            seed,
            pace,
            runtime_threads: rng.usize(1..=2),
            has_hook: !one_in(rng, 8),
            lanes,
            topics,
            consumers: Vec::new(),
            sources,
            quota,
            ends_at: rng.usize(1..quota * 5 / 4).min(quota),
            ending: Ending::draw(rng),
        };
        for (id, lane) in topology.lanes.iter_mut().enumerate() {
            lane.queue = lane.queue.for_topics(topology.topics.iter().filter(|it| it.lane == id));
        }
        for topic in 0..topology.topics.len() {
            for _ in 0..pick(rng, &[0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 4]) {
                let consumer = ConsumerPlan::draw(rng, &topology, topic);
                topology.consumers.push(consumer);
            }
        }
        for _ in 0..pick(rng, &[0, 0, 1, 2]) {
            topology.add_component(rng);
        }
        if pace == Pace::Burst {
            topology.add_splitter(rng);
        }
        topology
    }

    fn add_component(&mut self, rng: &mut Rng) {
        let is_concurrent = |&topic: &TopicId| self.lane_of(topic).kind == LaneKind::Concurrent;
        let mut topics: Vec<_> = (0..self.topics.len()).filter(is_concurrent).collect();
        rng.shuffle(&mut topics);
        topics.truncate(rng.usize(1..=MAX_PARTS));
        let Some(&first_topic) = topics.first() else { return };
        let (first, drawn) = (self.consumers.len(), ConsumerPlan::draw(rng, self, first_topic));
        let queue =
            QueuePlan::draw(rng, self.pace).for_topics(topics.iter().map(|&it| &self.topics[it]));
        let timeout = rng.bool().then_some(Duration::from_millis(1));
        for topic in topics {
            self.consumers.push(ConsumerPlan {
                topic,
                form: Form::Part { first, is_urgent: one_in(rng, 4) },
                own_queue: Some(queue),
                concurrency: 1,
                ordered: false,
                batch: None,
                has_dead_letters: false,
                timeout,
                filters: false,
                ignores: None,
                exit: if let Exit::CancelledAt(_) = drawn.exit { drawn.exit } else { Exit::Stays },
                ..drawn
            });
        }
    }

    /// The consumer whose name and subscription this one has.
    pub(super) fn owner_of(&self, consumer: ConsumerId) -> ConsumerId {
        match self.consumers[consumer].form {
            Form::Part { first, .. } => first,
            _ => consumer,
        }
    }

    /// The consumers that have this one's subscription: a component's parts, or else just itself.
    pub(super) fn parts_of(
        &self,
        consumer: ConsumerId,
    ) -> impl Iterator<Item = ConsumerId> + Clone {
        let owner = self.owner_of(consumer);
        (owner..self.consumers.len()).take_while(move |&id| self.owner_of(id) == owner)
    }

    pub(super) fn consumer_named(&self, name: &str, topic: &str) -> ConsumerId {
        let mut parts = self.parts_of(id_in(name));
        parts.find(|&id| self.consumers[id].topic == id_in(topic)).expect("it takes that topic")
    }

    /// Adds the consumer whose first call makes the burst, on a topic that coalesces none of it.
    fn add_splitter(&mut self, rng: &mut Rng) {
        let topic = rng.usize(..self.topics.len());
        self.topics[topic].coalesces = false;
        self.lanes[self.topics[topic].lane].queue =
            QueuePlan { capacity: 256, max_weight: UNBOUNDED, overflow: Overflow::Wait };
        let splitter = ConsumerPlan {
            form: pick(rng, &[Form::Handle, Form::HandleWith]),
            own_queue: None,
            concurrency: 1,
            ordered: false,
            batch: None,
            timeout: None,
            filters: false,
            ignores: None,
            publishes_to: Some(topic),
            joins_at: None,
            exit: Exit::Stays,
            ..ConsumerPlan::draw(rng, self, topic)
        };
        self.consumers.push(splitter);
        self.ending = Ending::Drain;
    }

    pub(super) fn is_splitter(&self, consumer: ConsumerId) -> bool {
        self.pace == Pace::Burst && consumer + 1 == self.consumers.len()
    }

    pub(super) fn lane_of(&self, topic: TopicId) -> &LanePlan {
        &self.lanes[self.topics[topic].lane]
    }

    pub(super) fn queue_of(&self, consumer: ConsumerId) -> QueuePlan {
        let plan = &self.consumers[consumer];
        plan.own_queue.unwrap_or(self.lane_of(plan.topic).queue)
    }

    pub(super) fn consumers_of(&self, topic: TopicId) -> impl Iterator<Item = ConsumerId> + Clone {
        (0..self.consumers.len()).filter(move |&id| self.consumers[id].topic == topic)
    }

    /// Whether shutdown's grace may run out.
    pub(super) fn is_cut(&self) -> bool {
        matches!(self.ending, Ending::Cut { .. })
    }
}

impl LanePlan {
    fn draw(rng: &mut Rng, pace: Pace) -> Self {
        Self {
            kind: pick(rng, &[LaneKind::Blocking, LaneKind::Concurrent]),
            queue: QueuePlan::draw(rng, pace),
            traced: one_in(rng, 8),
        }
    }
}

impl QueuePlan {
    fn draw(rng: &mut Rng, pace: Pace) -> Self {
        use Overflow::{DropNewest, DropOldest, Wait};
        let capacities: &[usize] = match pace {
            Pace::Rough => &[0, 0, 1, 2, 5, 32, UNBOUNDED],
            Pace::Flood | Pace::Burst => &[256, 1024, 4096, UNBOUNDED],
        };
        Self {
            capacity: pick(rng, capacities),
            max_weight: pick(rng, &[UNBOUNDED, if pace == Pace::Rough { 12 } else { 1000 }]),
            overflow: pick(rng, &[Wait, Wait, Wait, Wait, DropNewest, DropOldest]),
        }
    }

    /// Without its bound on weight, unless one of the topics is weighed.
    fn for_topics<'a>(self, mut topics: impl Iterator<Item = &'a TopicPlan>) -> Self {
        if topics.any(|topic| topic.is_weighed) {
            self
        } else {
            Self { max_weight: UNBOUNDED, ..self }
        }
    }

    fn is_bounded(self) -> bool {
        self.capacity != UNBOUNDED || self.max_weight != UNBOUNDED
    }

    pub(super) fn may_drop(self) -> bool {
        self.is_bounded() && self.overflow != Overflow::Wait
    }

    pub(super) fn may_hold_up(self) -> bool {
        self.is_bounded() && self.overflow == Overflow::Wait
    }
}

impl ConsumerPlan {
    fn draw(rng: &mut Rng, bus: &Topology, topic: TopicId) -> Self {
        use Form::{ForwardTo, Handle, HandleAsync, HandleParallel, HandleWith, Stream};
        let has_queue = bus.lane_of(topic).kind == LaneKind::Concurrent;
        let form = match pick(rng, &[Handle, HandleParallel, HandleAsync, HandleWith]) {
            _ if one_in(rng, 10) => ForwardTo,
            _ if has_queue && one_in(rng, 6) => Stream,
            form => form,
        };
        let runs_several = has_queue && matches!(form, HandleParallel | HandleAsync);
        let takes_batches =
            has_queue && matches!(form, Handle | HandleAsync | HandleWith) && one_in(rng, 3);
        let joins_at = one_in(rng, 4).then(|| rng.usize(..bus.quota));
        let exit = match rng.u8(..6) {
            0 if form != Stream => Exit::CancelledAt(rng.usize(joins_at.unwrap_or(0)..bus.quota)),
            0 | 1 => Exit::QuitsAfter(rng.usize(1..=bus.quota / 4)),
            _ => Exit::Stays,
        };
        let voices = [Voice::Handlers, Voice::Source(rng.usize(..bus.sources))];
        let retries = form.has_handler() && rng.bool();
        Self {
            topic,
            form,
            own_queue: (has_queue && rng.bool()).then(|| {
                QueuePlan::draw(rng, bus.pace).for_topics([&bus.topics[topic]].into_iter())
            }),
            concurrency: if runs_several { rng.usize(1..=4) } else { 1 },
            ordered: runs_several && !takes_batches && rng.bool(),
            batch: takes_batches.then(|| {
                (pick(rng, &[1, 3, 40]), Duration::from_micros(pick(rng, &[0, 100, 2_000])))
            }),
            has_dead_letters: one_in(rng, 5),
            attempts: if retries { rng.u32(2..=3) } else { 1 },
            timeout: (form.is_async() && rng.bool()).then_some(Duration::from_millis(1)),
            filters: one_in(rng, 4),
            ignores: one_in(rng, 8).then(|| pick(rng, &voices)),
            publishes_to: (form.has_handler() && rng.bool()).then(|| rng.usize(..bus.topics.len())),
            mishap_odds: match bus.pace {
                Pace::Rough => pick(rng, &[8, 30, 200]),
                Pace::Flood | Pace::Burst => pick(rng, &[1_000, 10_000]),
            },
            patron: rng.usize(..bus.sources),
            joins_at,
            exit,
        }
    }
}

impl Form {
    pub(super) fn has_handler(self) -> bool {
        !matches!(self, Self::Stream | Self::ForwardTo)
    }

    pub(super) fn is_async(self) -> bool {
        matches!(self, Self::HandleAsync | Self::HandleWith)
    }

    pub(super) fn is_part(self) -> bool {
        matches!(self, Self::Part { .. })
    }
}

impl Voice {
    pub(super) fn index(self) -> usize {
        match self {
            Self::Handlers => 0,
            Self::Hook => 1,
            Self::Source(source) => 2 + source,
        }
    }
}

impl Ending {
    fn draw(rng: &mut Rng) -> Self {
        match rng.u8(..8) {
            0 => Self::Drop,
            1..=3 => Self::Drain,
            _ => Self::Cut {
                grace: Duration::from_micros(pick(rng, &[0, 0, 500])),
                jammed: rng.bool(),
            },
        }
    }
}

impl fmt::Display for Topology {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sources, quota, ends_at, ending, has_hook, .. } = self;
        writeln!(
            f,
            "{sources} sources of {quota} events, {ending:?} at {ends_at}, hook: {has_hook}"
        )?;
        for (id, lane) in self.lanes.iter().enumerate() {
            writeln!(f, "{}: {lane:?}", lane_name(id))?;
        }
        for (id, topic) in self.topics.iter().enumerate() {
            writeln!(f, "{}: {topic:?}", topic_name(id))?;
        }
        for (id, consumer) in self.consumers.iter().enumerate() {
            writeln!(f, "{}: {consumer:?}", consumer_name(id))?;
        }
        Ok(())
    }
}

pub(super) fn lane_name(lane: usize) -> String {
    format!("l{lane}")
}

pub(super) fn topic_name(topic: TopicId) -> String {
    format!("t{topic}")
}

pub(super) fn consumer_name(consumer: ConsumerId) -> String {
    format!("c{consumer}")
}

/// The number in a lane's, topic's or consumer's name.
pub(super) fn id_in(name: &str) -> usize {
    name[1..].parse().expect("a name that this test gave")
}

pub(super) fn one_in(rng: &mut Rng, odds: u32) -> bool {
    rng.u32(..odds) == 0
}

pub(super) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}
