// The top of the page: what is stuck or paused, and what has been lost.

const MOST_FINDINGS = 4;

function showSummary(bus) {
  const everyone = [...bus.standalone.map(consumerCase), ...bus.cancelled.map(consumerCase), ...bus.components.map(componentCase)];
  const blamed = everyone.filter(({ condition }) => condition.tone === "bad");
  const paused = everyone.filter(({ condition }) => condition === CONDITIONS.paused);
  const health = healthOf(bus, blamed.length > 0 || paused.some((each) => each.isHolding));
  document.title = `${health.label} · lanebus`;
  show(byId("health"), badge(health));
  const census = { lane: bus.lanes, topic: bus.topics, consumer: bus.consumers };
  if (bus.components.length) census.component = bus.components;
  show(byId("census"), Object.entries(census).map(([noun, all]) => plural(all.length, noun)).join(" · "));

  blamed.sort((a, b) => b.age - a.age);
  paused.sort((a, b) => b.isHolding - a.isHolding);
  const unready = bus.readiness_problems.map((line) => html("p", { class: "finding bad" }, "Not ready: ", html("bdi", {}, line)));
  show(byId("findings"), unready, findings(blamed, "bad", "more"), findings(paused, "calm", "more paused"));

  const { published, handled, failed, lost, waiting } = bus.totals;
  const publishers = sum(bus.topics, (topic) => topic.waiting_publishers);
  const flow = (title, meter) => tile(title, perSecond(meter.rate), `${count(meter.total)} in all`, meter.rates);
  const harm = (title, meter, tone) =>
    tile(title, count(meter.total), `${perSecond(meter.rate)} now`, meter.rates, meter.total ? tone : "");
  show(
    byId("tiles"),
    flow("Published", published),
    flow("Handled", handled),
    tile("Queued", count(waiting.at(-1)), `${plural(publishers, "publisher")} waiting`, waiting),
    harm("Failed", failed, "warn"),
    harm("Lost", lost, "warn"),
  );
}

function healthOf(bus, isHeldUp) {
  if (bus.state === "draining") return { label: "Shutting down", tone: "warn" };
  if (bus.state === "stopped") return { label: "Shut down", tone: "bad" };
  if (bus.problem) return { label: "Stuck", tone: "bad" };
  if (bus.readiness_problems.length) return { label: "Not ready", tone: "warn" };
  return isHeldUp ? { label: "Held up", tone: "warn" } : { label: "Running", tone: "good" };
}

// A case is what a finding says of one consumer or component.
function consumerCase(consumer) {
  const { name, condition, topic, running_for_seconds: age } = consumer;
  const { lane } = topic;
  return {
    name,
    condition,
    age,
    isHolding: Boolean(consumer.holdup),
    isLosing: consumer.lost?.isRising,
    place: lane.queue ? ["lane ", named(lane.name)] : ["topic ", named(topic.name)],
    activity: consumer.is_stream ? "its stream is not read fast enough" : age != null && `its call has run for ${duration(age)}`,
    queue: consumer.queue ?? lane.queue,
    topics: lane.queue ? lane.topics : [topic],
  };
}

function componentCase({ name, condition, parts, job_running_for_seconds: jobAge }) {
  const holding = parts.filter((part) => part.holdup);
  const shown = holding.length ? holding : parts;
  const calling = parts.find((part) => part.running_for_seconds != null);
  const age = jobAge ?? calling?.running_for_seconds;
  const call = jobAge != null ? "its job" : calling && ["its call for ", named(calling.topic.name)];
  return {
    name,
    condition,
    age: age ?? 0,
    isHolding: holding.length > 0,
    isLosing: parts.some((part) => part.lost.isRising),
    place: shown.length > 0 && [shown.length > 1 ? "topics " : "topic ", listed(shown.map((part) => named(part.topic.name)))],
    activity: call && [call, ` has run for ${duration(age)}`],
    queue: deepest(shown),
    topics: shown.map((part) => part.topic),
  };
}

function findings(cases, tone, more) {
  const unlisted = cases.length - MOST_FINDINGS;
  const lines = cases.slice(0, MOST_FINDINGS).map(finding);
  if (unlisted > 0) lines.push(`And ${count(unlisted)} ${more}, marked in the tables below.`);
  return lines.map((line) => html("p", { class: `finding ${tone}` }, line));
}

function finding({ name, condition, isHolding, isLosing, place, activity, queue, topics }) {
  const isPaused = condition === CONDITIONS.paused;
  const publishers = sum(topics, (topic) => topic.waiting_publishers);
  const facts = [
    activity,
    queue && `${plural(queue.depth, "event")} queued`,
    queue?.max_weight != null && `weighing ${count(queue.weight)} of ${count(queue.max_weight)}`,
    queue && publishers > 0 && (isHolding || !isPaused) && `${plural(publishers, "publisher")} waiting`,
    isPaused && isLosing && "events are being dropped",
  ].filter(Boolean);
  const state = isPaused ? "paused" : "stuck";
  const verb = isHolding ? ` is ${isPaused ? "paused, and so " : ""}holding up ` : ` is ${state}${place ? " on " : ""}`;
  return [name == null ? "A cancelled consumer" : named(name), verb, place, facts.length > 0 && ": ", listed(facts), "."];
}

function tile(title, figure, note, values, tone = "") {
  return html(
    "div",
    { class: `card tile ${tone}` },
    html("h2", {}, title),
    html("p", {}, html("strong", {}, figure), html("span", { class: "quiet" }, note)),
    plot(values),
  );
}
