// The body of a function that lists what would make the status page hard to read.
const faults = [];
const all = (selector) => [...document.querySelectorAll(selector)];
const box = (element) => element.getBoundingClientRect();

if (document.documentElement.scrollWidth > innerWidth) faults.push("the page scrolls sideways");
if (box(all("#findings")[0]).bottom > innerHeight) faults.push("the findings are off the first screen");
if (innerWidth > 1200 && box(all("#graph")[0]).height > innerHeight) faults.push("the graph is over a screen tall");

const nodes = all(".node");
for (const [index, node] of nodes.entries()) {
  const [a, lane] = [box(node), box(node.closest(".lane"))];
  if (a.left < lane.left || a.right > lane.right) faults.push(`${node.textContent} leaves its lane`);
  if (box(node.querySelector(".name")).width < 20) faults.push(`${node.textContent} has no room for its name`);
  const overlaps = (b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  if (nodes.slice(0, index).map(box).some(overlaps)) faults.push(`${node.textContent} overlaps another`);
}

const origin = box(all("#graph")[0]);
for (const arrow of all(".arrow")) {
  const { x, y } = arrow.getPointAtLength(0);
  const touches = (b) => Math.hypot(b.left - origin.left - x, b.top + b.height / 2 - origin.top - y) < 2;
  if (!all(".topic").map(box).some(touches)) faults.push("an arrow points at no topic");
}

// Contrast as WCAG defines it. A canvas blends the backgrounds, whatever their notation.
const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
function luminanceAfter(colour) {
  canvas.fillStyle = colour;
  canvas.fillRect(0, 0, 1, 1);
  const linear = (value) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4);
  const [red, green, blue] = [...canvas.getImageData(0, 0, 1, 1).data].map((value) => linear(value / 255));
  return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
}
for (const element of all(".name, .badge, .quiet, small, strong, th, td span:not(.zero, .bar)")) {
  const layers = [];
  for (let at = element; at; at = at.parentElement) layers.unshift(getComputedStyle(at).backgroundColor);
  const pair = [layers.map(luminanceAfter).at(-1), luminanceAfter(getComputedStyle(element).color)];
  const contrast = (Math.max(...pair) + 0.05) / (Math.min(...pair) + 0.05);
  if (contrast < 4.5) faults.push(`${element.textContent} has a contrast of ${contrast.toFixed(1)}`);
}
return faults;
