// The tables of consumers, components, tickers and topics. A column is a heading, a class and a cell's content.

const flowCell = (meter) => html("span", { class: "flow" }, plot(meter.rates), perSecond(meter.rate));

const tally = (value, tone = "", title = null) => html("span", { class: value ? tone : "zero", title }, count(value));

const breakdown = (counts, ...operations) =>
  operations.map((operation) => `${operation}: ${count(counts[operation])}`).join(", ");

const nothing = () => html("span", { class: "zero" }, "–");

const callAge = (age, { tone }) => (age == null ? nothing() : html("span", { class: tone }, duration(age)));

function queueCell({ queue, topic, component, is_paused }) {
  const note = queue ? component && "component's" : "shared";
  return [gauge(queue ?? topic.lane.queue, is_paused), note && html("small", {}, note)];
}

const CONSUMER_COLUMNS = [
  ["Consumer", "lead", (c) => [named(c.name), badge(c.condition)]],
  ["Topic", "quiet", (c) => named(c.topic.name)],
  ["Queue", "", queueCell],
  ["Rate", "", (c) => flowCell(c.handled)],
  ["Handled", "figure", (c) => tally(c.handled.total)],
  ["Failed", "figure", (c) => tally(c.failed.total, "warn", breakdown(c.counts, "error", "panic", "timeout"))],
  ["Dropped", "figure", (c) => tally(c.lost.total, "warn", breakdown(c.counts, "dropped", "abandoned"))],
  ["Skipped", "figure", (c) => tally(c.counts.filtered + c.counts.coalesced, "", breakdown(c.counts, "filtered", "coalesced"))],
  ["Retries", "figure", (c) => tally(c.retries)],
  ["Call age", "figure", (c) => callAge(c.running_for_seconds, c.condition)],
];

const COMPONENT_COLUMNS = [
  ["Component", "lead", (c) => [named(c.name), badge(c.condition)]],
  ["Topics", "quiet list", (c) => (c.topics.length ? listed(c.topics.map(named)) : nothing())],
  ["Jobs done", "figure", (c) => tally(c.job_counts.success)],
  ["Jobs failed", "figure", (c) => tally(c.failed.total, "warn", breakdown(c.job_counts, "error", "panic", "timeout"))],
  ["Jobs abandoned", "figure", (c) => tally(c.job_counts.abandoned, "warn")],
  ["Job age", "figure", (c) => callAge(c.job_running_for_seconds, c.condition)],
];

const TOPIC_COLUMNS = [
  ["Topic", "lead", (t) => named(t.name)],
  ["Lane", "quiet", (t) => named(t.lane.name)],
  ["Event type", "quiet", (t) => html("span", { class: "name", title: t.event_type }, t.event_type.replace(/\w+::/g, ""))],
  ["Rate", "", (t) => flowCell(t.accepted)],
  ["Published", "figure", (t) => tally(t.published)],
  ["Refused", "figure", (t) => tally(t.refused, "warn")],
  ["No consumer", "figure", (t) => tally(t.no_consumers, "warn")],
  ["Lost on cancel", "figure", (t) => tally(failures(t.cancelled) + losses(t.cancelled), "warn")],
  ["Cancelled call age", "figure", (t) => callAge(t.cancelled_running_for_seconds, t.condition)],
  ["Publishers waiting", "figure", (t) => tally(t.waiting_publishers, "bad", `${duration(t.publisher_wait_seconds)} waited in all`)],
];

const TICKER_TONES = { ticking: "good", backing_off: "warn", stopped: "bad" };

function nextRun({ state, next_tick_in_seconds: wait }) {
  if (wait != null) return `in ${duration(wait)}`;
  return { waiting: "when triggered", ticking: "now" }[state] ?? nothing();
}

const tickerColumns = (now) => [
  ["Ticker", "lead", (t) => named(t.name)],
  ["Topic", "quiet", (t) => (t.topic == null ? nothing() : named(t.topic))],
  ["State", "", (t) => badge({ label: t.state.replace("_", " "), tone: TICKER_TONES[t.state] ?? "" })],
  ["Next run", "", nextRun],
  ["Last success", "", ({ last_success_timestamp_seconds: at }) => (at == null ? "never" : `${duration(Math.max(0, now - at))} ago`)],
  ["Succeeded", "figure", (t) => tally(t.ticks.success)],
  ["Failed", "figure", (t) => tally(failures(t.ticks) + t.ticks.no_reply, "warn", breakdown(t.ticks, "error", "panic", "timeout", "no_reply"))],
  ["Failed in a row", "figure", (t) => tally(t.consecutive_failures, "bad")],
];

const WATCH_TONES = { watching: "good", backing_off: "warn", stopped: "bad" };

const WATCH_COLUMNS = [
  ["Watch", "lead", (w) => [named(w.name), badge(w.condition)]],
  ["State", "", (w) => badge({ label: w.state.replace("_", " "), tone: WATCH_TONES[w.state] ?? "" })],
  ["Last contact", "", (w) => (w.is_synced ? `${duration(w.last_contact_age_seconds)} ago` : "never")],
  ["Objects", "figure", (w) => tally(w.objects)],
  ["Relists", "figure", (w) => tally(w.relists)],
  ["Last error", "quiet list", (w) => w.last_error ?? nothing()],
];

// `tone` is for a time that has passed.
function relative(at, now, tone) {
  if (at == null) return nothing();
  const title = new Date(at * 1000).toISOString();
  return at > now ? html("span", { title }, `in ${duration(at - now)}`) : html("span", { class: tone, title }, `${duration(now - at)} ago`);
}

function certificateCondition({ chain_expiry_timestamp_seconds: end, last_error }, now) {
  if (end == null) return { label: "missing", tone: "bad" };
  if (end <= now) return { label: "expired", tone: "bad" };
  return last_error ? { label: "failing", tone: "warn" } : {};
}

const certificateColumns = (now) => [
  ["Certificate", "lead", (c) => [named(c.name), badge(c.condition)]],
  ["Names", "quiet list", (c) => (c.names.length ? listed(c.names.map(named)) : nothing())],
  ["Chain ends", "", (c) => relative(c.chain_expiry_timestamp_seconds, now, "bad")],
  ["Next renewal", "", (c) => relative(c.next_renewal_timestamp_seconds, now, "warn")],
  ["Last error", "quiet list", (c) => (c.last_error ? html("bdi", {}, c.last_error) : nothing())],
];

function showTables(bus, filter) {
  const matches = (...names) => names.some((name) => name?.toLowerCase().includes(filter.trim().toLowerCase()));
  const consumers = bus.consumers.filter(({ name, topic }) => matches(name, topic.name, topic.lane.name));
  showTable("consumers", CONSUMER_COLUMNS, consumers.sort(worstFirst));
  const components = bus.components.filter(({ name, topics }) => matches(name, ...topics));
  byId("components").closest("section").hidden = !bus.components.length;
  showTable("components", COMPONENT_COLUMNS, components.sort(worstFirst));
  byId("watches").closest("section").hidden = !bus.watches.length;
  const watches = bus.watches.map((watch) => ({ ...watch, condition: watch.is_stale ? { label: "stale", tone: "bad" } : {} }));
  showTable("watches", WATCH_COLUMNS, watches.filter(({ name }) => matches(name)));
  byId("certificates").closest("section").hidden = !bus.certificates.length;
  const certificates = bus.certificates.map((each) => ({ ...each, condition: certificateCondition(each, bus.timestamp_seconds) }));
  showTable("certificates", certificateColumns(bus.timestamp_seconds), certificates.filter(({ name, names }) => matches(name, ...names)));
  showTable("tickers", tickerColumns(bus.timestamp_seconds), bus.tickers.filter(({ name, topic }) => matches(name, topic)));
  showTable("topics", TOPIC_COLUMNS, bus.topics.filter(({ name, lane }) => matches(name, lane.name)));
}

function showTable(id, columns, items) {
  if (!items.length) return show(byId(id), html("p", { class: "quiet" }, `No ${id}.`));
  const headings = columns.map(([heading, kind]) => html("th", { class: kind, scope: "col" }, heading));
  const rows = items.map((item) =>
    html(
      "tr",
      { class: item.condition?.tone === "bad" ? "blamed" : null },
      columns.map(([, kind, cell]) => html("td", { class: kind }, cell(item))),
    ),
  );
  show(byId(id), html("table", {}, html("thead", {}, html("tr", {}, headings)), html("tbody", {}, rows)));
}
