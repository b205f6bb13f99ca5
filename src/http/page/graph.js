// The graph. The browser lays out the boxes, and the edges are then drawn between them.

const NARROWEST_COLUMN = 370;
// A topic with more consumers than this has one edge, to a block of them.
const MOST_EDGES = 6;
// Edges between lanes run in the gaps around the columns, on this many parallel tracks.
const TRACKS = 4;
const TRACK_GAP = 5;

const isCrowded = (topic) => topic.consumers.length > MOST_EDGES;

function showGraph(bus) {
  const columns = intoColumns(bus.lanes, Math.floor(byId("lanes").clientWidth / NARROWEST_COLUMN));
  show(byId("lanes"), columns.map(columnBox));
  show(byId("edges"), edges(bus));
}

// Keeps the lanes in order, in columns of about the same height.
function intoColumns(lanes, room) {
  const rows = (topic) => (isCrowded(topic) ? topic.consumers.length / 3 : Math.max(1.5, topic.consumers.length));
  const height = (lane) => 2 + sum(lane.topics, rows);
  if (lanes.length <= room) return lanes.map((lane) => [lane]);
  const columns = Array.from({ length: Math.max(1, room) }, () => []);
  const share = sum(lanes, height) / columns.length;
  let above = 0;
  for (const lane of lanes) {
    columns[Math.floor((above + height(lane) / 2) / share)].push(lane);
    above += height(lane);
  }
  return columns.filter((column) => column.length);
}

// Spare width goes to the blocks of consumers, which can use it.
function columnBox(lanes) {
  const crowds = lanes.flatMap((lane) => lane.topics).filter(isCrowded);
  const style = `flex-grow: ${MOST_EDGES + sum(crowds, (topic) => topic.consumers.length)}`;
  return html("div", { class: "column", style }, lanes.map(laneBox));
}

function laneBox(lane) {
  const kind = html("span", { class: "quiet" }, lane.kind);
  const title = html("h3", {}, named(lane.name), kind, lane.queue && gauge(lane.queue));
  return html("div", { class: "card lane" }, title, lane.topics.map(topicRow));
}

function topicRow(topic) {
  const tickers = topic.tickers.map((ticker) => html("div", { class: "ticker" }, wrapped(ticker.name)));
  const node = html(
    "div",
    { class: `node topic ${topic.condition.tone || (topic.unheard.isRising ? "warn" : "")}` },
    wrapped(topic.name),
    html("small", {}, perSecond(topic.accepted.rate)),
  );
  const consumers = topic.consumers.length
    ? topic.consumers.map(consumerNode)
    : html("span", { class: "quiet" }, "no consumers");
  return html(
    "div",
    { class: "route" },
    html("div", {}, tickers, node),
    html("div", { class: `fan ${isCrowded(topic) ? "crowded" : ""}` }, consumers),
  );
}

function consumerNode(consumer) {
  const { label, tone } = consumer.condition;
  return html(
    "div",
    { class: `node consumer ${tone}` },
    named(consumer.name),
    html("small", {}, label || perSecond(consumer.handled.rate)),
    consumer.queue?.depth > 0 && bar(consumer.queue, consumer.is_paused),
  );
}

function edges(bus) {
  const origin = byId("graph").getBoundingClientRect();
  const box = (element) => {
    const { left, right, top, height } = element.getBoundingClientRect();
    const [x, y] = [origin.left, origin.top];
    return { left: left - x, right: right - x, top: top - y, y: Math.round(top - y + height / 2) };
  };
  // Rows are in the order of `bus.topics`.
  const rows = [...byId("lanes").querySelectorAll(".route")].map((row, index) => ({
    topic: bus.topics[index],
    track: index % TRACKS,
    lane: box(row.closest(".lane")),
    node: box(row.querySelector(".topic")),
    fan: box(row.querySelector(".fan")),
    consumers: [...row.querySelectorAll(".consumer")].map(box),
  }));
  const rowOf = new Map(rows.map((row) => [row.topic.name, row]));

  return rows.flatMap(({ topic, lane, node, fan, consumers }) => {
    const ends = isCrowded(topic)
      ? [{ at: fan, targets: new Set(topic.consumers.flatMap((each) => each.publishes_to)), tone: "" }]
      : topic.consumers.map((each, index) => ({ at: consumers[index], targets: each.publishes_to, tone: each.condition.tone }));
    return ends.map(({ at, targets, tone }) => [
      delivery(node, at, tone),
      [...targets].map((name) => publication(at, lane, rowOf.get(name), box(byId("lanes")).top)),
    ]);
  });
}

function delivery(from, to, tone) {
  const middle = (from.right + to.left) / 2;
  const d = `M${from.right} ${from.y} C${middle} ${from.y} ${middle} ${to.y} ${to.left} ${to.y}`;
  return svg("path", { class: `delivery ${tone}`, d });
}

// Straight across to the next column. Within a column it goes over the target's lane, and to any
// other column over them all.
function publication(from, lane, target, top) {
  const offset = 8 + target.track * TRACK_GAP;
  const { left: x, y } = target.node;
  const descent = target.lane.left - offset;
  const isNext = descent > lane.right && descent - lane.right < NARROWEST_COLUMN / 2;
  const ceiling = target.lane.left === lane.left ? target.lane.top : top;
  const detour = isNext ? "" : `H${lane.right + offset - 2} V${ceiling - offset + 4}`;
  return [
    svg("path", { class: "publication", d: `M${from.right} ${from.y} ${detour} H${descent} V${y} H${x - 6}` }),
    svg("path", { class: "arrow", d: `M${x} ${y} l-7 -4 v8 z` }),
  ];
}
