// Figures, plots and bars.

const WHOLE = new Intl.NumberFormat("en");
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

const count = (value) => (value < 1e6 ? WHOLE : COMPACT).format(value);
const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

function perSecond(rate) {
  if (rate == null) return "–";
  return `${COMPACT.format(rate < 10 ? Number(rate.toFixed(1)) : Math.round(rate))}/s`;
}

function duration(seconds) {
  if (seconds < 1) return `${Math.floor(seconds * 1000)} ms`;
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.floor(seconds / 3600)} h`;
  return `${count(Math.floor(seconds / 86400))} d`;
}

// Isolated, so that a right-to-left name cannot reorder its neighbours.
const named = (name) => html("bdi", { class: "name", title: name }, name);

// For a narrow box. Names often differ only at the end, so it wraps, after a separator if it can.
function wrapped(name) {
  const parts = name.split(/(?<=[._:/])/).map((part) => [part, html("wbr", {})]);
  return html("bdi", { class: "name wrapped", title: name }, parts);
}

const listed = (items) => items.map((item, index) => [index > 0 && ", ", item]);

const badge = ({ label, tone }) => label && html("span", { class: `badge ${tone}` }, label);

// From zero to the largest value, with the newest on the right.
function plot(values) {
  const canvas = { class: "plot", viewBox: "0 0 100 20", preserveAspectRatio: "none", "aria-hidden": true };
  if (values.length < 2) return svg("svg", canvas);
  const top = Math.max(...values) || 1;
  const points = values.map((value, index) => [(100 * index) / (values.length - 1), 19 - (17 * value) / top]);
  const line = points.map((point) => point.map((at) => at.toFixed(1))).join(" ");
  return svg("svg", canvas, svg("polygon", { points: `0,20 ${line} 100,20` }), svg("polyline", { points: line }));
}

// Of a queue, by events or by weight. A bound that is infinite or zero never looks full.
function fullness({ depth, capacity, weight, max_weight }) {
  const share = (used, bound) => (bound ? used / bound : 0);
  return Math.min(1, Math.max(share(depth, capacity), share(weight, max_weight)));
}

// A paused consumer's queue is meant to fill.
function bar(queue, isPaused) {
  const share = fullness(queue);
  const tone = isPaused ? "calm" : share === 1 ? "bad" : share >= 0.8 ? "warn" : "";
  return html("span", { class: `bar ${tone}` }, html("i", { style: `width: ${100 * share}%` }));
}

function gauge(queue, isPaused) {
  const capacity = queue.capacity == null ? "∞" : count(queue.capacity);
  const title = `When full: ${queue.overflow.replace("_", " ")}`;
  const weight = queue.max_weight != null && html("small", {}, `weight ${count(queue.weight)} / ${count(queue.max_weight)}`);
  return html("span", { class: "gauge", title }, bar(queue, isPaused), `${count(queue.depth)} / ${capacity}`, weight);
}
