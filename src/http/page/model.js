// Turns successive snapshots into what the page shows: totals, rates and each consumer's condition.

const PLOTTED_SAMPLES = 60;
const RECENT_SAMPLES = 10;

const sum = (items, value = (item) => item) => items.reduce((total, item) => total + value(item), 0);
const failures = (counts) => counts.error + counts.panic + counts.timeout;
const losses = (counts) => counts.dropped + counts.abandoned;

// A counter and its rates so far.
class Meter {
  rates = [];

  record(total, time) {
    // A total that falls belongs to a new process, or to a new consumer with an old name.
    if (time > this.time) this.rates.push(Math.max(0, total - this.total) / (time - this.time));
    this.rates = this.rates.slice(-PLOTTED_SAMPLES);
    return Object.assign(this, { total, time });
  }

  get rate() {
    return this.rates.at(-1);
  }

  get isRising() {
    return this.rates.slice(-RECENT_SAMPLES).some((rate) => rate > 0);
  }
}

// Worst first.
const CONDITIONS = {
  holding: { label: "holding up", tone: "bad" },
  stuck: { label: "stuck", tone: "bad" },
  held: { label: "held up", tone: "warn" },
  paused: { label: "paused", tone: "calm" },
  losing: { label: "dropping", tone: "warn" },
  failing: { label: "failing", tone: "warn" },
  fine: { label: "", tone: "" },
};

function condition(consumer, callLimit) {
  if (consumer.is_paused) return CONDITIONS.paused;
  if (consumer.holdup === "cause") return CONDITIONS.holding;
  if (consumer.holdup === "downstream") return CONDITIONS.held;
  if (consumer.running_for_seconds > callLimit) return CONDITIONS.stuck;
  if (consumer.lost?.isRising) return CONDITIONS.losing;
  return consumer.failed?.isRising ? CONDITIONS.failing : CONDITIONS.fine;
}

const severity = (consumer) => -Object.values(CONDITIONS).indexOf(consumer.condition);
const worstFirst = (a, b) => severity(b) - severity(a);

// Of some consumers' queues, or `undefined`. The snapshot does not say which of a component's are the same one.
const deepest = (consumers) => consumers.flatMap((each) => each.queue ?? []).sort((a, b) => b.depth - a.depth)[0];

// That of the worst of its periodic work and its `parts`, which are its consumers. A pause does not stop a job.
function componentCondition({ parts, failed, is_paused, job_running_for_seconds: age }, callLimit) {
  const job = { failed, running_for_seconds: age, is_paused: is_paused && !(age > callLimit) };
  return [{ condition: condition(job, callLimit) }, ...parts].sort(worstFirst)[0].condition;
}

// Adds to `snapshot`, and carries on the meters of the `previous` result.
function digest(snapshot, previous) {
  const meters = new Map();
  const meter = (total, ...path) => {
    const key = JSON.stringify(path);
    meters.set(key, previous?.meters.get(key) ?? new Meter());
    return meters.get(key).record(total, snapshot.timestamp_seconds);
  };

  const topics = snapshot.lanes.flatMap((lane) =>
    lane.topics.map((topic) =>
      Object.assign(topic, {
        lane,
        accepted: meter(topic.published, "published", topic.name),
        unheard: meter(topic.no_consumers, "unheard", topic.name),
        tickers: snapshot.tickers.filter((ticker) => ticker.topic === topic.name),
      }),
    ),
  );
  const consumers = topics.flatMap((topic) =>
    topic.consumers.map((consumer) =>
      Object.assign(consumer, {
        topic,
        handled: meter(consumer.counts.success, "handled", topic.name, consumer.name),
        failed: meter(failures(consumer.counts), "failed", topic.name, consumer.name),
        lost: meter(losses(consumer.counts), "lost", topic.name, consumer.name),
      }),
    ),
  );
  for (const consumer of consumers) consumer.condition = condition(consumer, snapshot.call_limit_seconds);
  for (const component of snapshot.components) {
    component.parts = consumers.filter(({ name, topic }) => name === component.name && component.topics.includes(topic.name));
    for (const part of component.parts) {
      part.component = component;
      // The graph has no other place to mark a stuck job.
      if (!part.holdup && component.job_running_for_seconds > snapshot.call_limit_seconds) part.condition = CONDITIONS.stuck;
    }
    component.failed = meter(failures(component.job_counts), "job failures", component.name);
    component.condition = componentCondition(component, snapshot.call_limit_seconds);
  }
  const standalone = consumers.filter((consumer) => !consumer.component);
  // A call that outlasts its consumer has no name, so its topic bears the mark.
  const cancelled = topics.map((topic) => {
    const call = { topic, holdup: topic.cancelled_holdup, running_for_seconds: topic.cancelled_running_for_seconds };
    topic.condition = condition(call, snapshot.call_limit_seconds);
    return { ...call, condition: topic.condition };
  });

  const books = [...consumers.map((each) => each.counts), ...topics.map((each) => each.cancelled)];
  const queues = [
    ...[...snapshot.lanes, ...standalone].flatMap((owner) => owner.queue ?? []),
    ...snapshot.components.flatMap((component) => deepest(component.parts) ?? []),
  ];
  const totals = {
    published: meter(sum(topics, (topic) => topic.published), "published"),
    handled: meter(sum(books, (counts) => counts.success), "handled"),
    failed: meter(sum(books, failures), "failed"),
    lost: meter(sum(books, losses) + sum(topics, (topic) => topic.no_consumers), "lost"),
    waiting: [...(previous?.totals.waiting ?? []), sum(queues, (queue) => queue.depth)].slice(-PLOTTED_SAMPLES),
  };
  return { ...snapshot, topics, consumers, standalone, cancelled, totals, meters };
}
