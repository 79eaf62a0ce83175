// Making elements. Content only ever becomes text nodes, so nothing from the broker can be markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null) element.setAttribute(name, value);
  }
  for (const child of children.flat()) {
    if (child || child === 0) element.append(child);
  }
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Make `parent` hold these, but keep the nodes that it has, so that clicks and focus survive. */
export function show(parent, ...children) {
  patch(parent, fill(document.createDocumentFragment(), {}, children));
}

function patch(parent, wanted) {
  const nodes = [...wanted.childNodes];
  while (parent.childNodes.length > nodes.length) parent.lastChild.remove();
  nodes.forEach((node, i) => {
    const held = parent.childNodes[i];
    if (!held) parent.append(node);
    else if (held.nodeName !== node.nodeName) held.replaceWith(node);
    else if (node.nodeType === Node.TEXT_NODE) held.data === node.data || held.replaceWith(node);
    else {
      copyAttributes(held, node);
      patch(held, node);
    }
  });
}

function copyAttributes(held, wanted) {
  for (const name of held.getAttributeNames()) if (!wanted.hasAttribute(name)) held.removeAttribute(name);
  for (const { name, value } of wanted.attributes)
    if (held.getAttribute(name) !== value) held.setAttribute(name, value);
}

export function table(headings, rows) {
  const heading = html(
    "tr",
    {},
    headings.map((text) => html("th", {}, text)),
  );
  return html("table", {}, html("thead", {}, heading), html("tbody", {}, rows));
}
