// The top of the page: what is stuck, and what has been lost.

const MOST_FINDINGS = 4;

function showSummary(bus) {
  const blamed = [...bus.consumers, ...bus.cancelled].filter((consumer) => consumer.condition.tone === "bad");
  const health = healthOf(bus, blamed);
  document.title = `${health.label} · lanebus`;
  show(byId("health"), badge(health));
  const census = { lane: bus.lanes, topic: bus.topics, consumer: bus.consumers };
  show(byId("census"), Object.entries(census).map(([noun, all]) => plural(all.length, noun)).join(" · "));

  blamed.sort((a, b) => b.running_for_seconds - a.running_for_seconds);
  const unlisted = blamed.length - MOST_FINDINGS;
  show(
    byId("findings"),
    blamed.slice(0, MOST_FINDINGS).map(finding),
    unlisted > 0 && html("p", { class: "finding bad" }, `And ${count(unlisted)} more, marked in the tables below.`),
  );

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

function healthOf(bus, blamed) {
  if (bus.state === "draining") return { label: "Shutting down", tone: "warn" };
  if (bus.state === "stopped") return { label: "Shut down", tone: "bad" };
  if (bus.problem) return { label: "Stuck", tone: "bad" };
  return blamed.length ? { label: "Held up", tone: "warn" } : { label: "Running", tone: "good" };
}

function finding(consumer) {
  const { topic, running_for_seconds: age } = consumer;
  const sharesQueue = Boolean(topic.lane.queue);
  const queue = consumer.queue ?? topic.lane.queue;
  const publishers = sum(sharesQueue ? topic.lane.topics : [topic], (each) => each.waiting_publishers);
  const held = sharesQueue ? ["lane ", named(topic.lane.name)] : ["topic ", named(topic.name)];
  const facts = [
    age != null && `its call has run for ${duration(age)}`,
    consumer.is_stream && "its stream is not read fast enough",
    queue && `${plural(queue.depth, "event")} queued`,
    queue && publishers > 0 && `${plural(publishers, "publisher")} waiting`,
  ];
  const verb = consumer.holdup ? " is holding up " : " is stuck on ";
  const who = consumer.name == null ? "A cancelled consumer" : named(consumer.name);
  return html("p", { class: "finding bad" }, who, verb, held, ": ", facts.filter(Boolean).join(", "), ".");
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
