// Builds and updates elements. A string only ever becomes a text node or an attribute's value.

const byId = (id) => document.getElementById(id);

function populate(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return element;
}

const html = (tag, attributes, ...children) =>
  populate(document.createElement(tag), attributes, children);

const svg = (tag, attributes, ...children) =>
  populate(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Changes only what differs, so that selections, tooltips and scroll positions survive a refresh.
function show(parent, ...content) {
  patchChildren(parent, html("div", {}, content));
}

function patchChildren(parent, wanted) {
  const [present, fresh] = [[...parent.childNodes], [...wanted.childNodes]];
  fresh.forEach((node, index) => (present[index] ? patch(present[index], node) : parent.append(node)));
  present.slice(fresh.length).forEach((node) => node.remove());
}

function patch(node, wanted) {
  if (node.nodeName !== wanted.nodeName) {
    node.replaceWith(wanted);
  } else if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== wanted.data) node.data = wanted.data;
  } else {
    for (const name of node.getAttributeNames()) {
      if (!wanted.hasAttribute(name)) node.removeAttribute(name);
    }
    for (const { name, value } of wanted.attributes) {
      if (node.getAttribute(name) !== value) node.setAttribute(name, value);
    }
    patchChildren(node, wanted);
  }
}
