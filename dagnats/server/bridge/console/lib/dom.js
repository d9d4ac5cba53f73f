// Describing elements, and changing the page to match. Elements are reused, so that a refresh keeps
// focus, scrolling and selection. Text only ever becomes a text node: nothing here parses HTML.

const SVG = "http://www.w3.org/2000/svg";
const drawn = new WeakMap();

// A class, so that no object from JSON can pass for one.
class Described {
  constructor(tag, props, children) {
    Object.assign(this, { tag, props, children });
  }
}

/** `h("td.number", {title}, child, ...)`. Props are optional; `key` identifies an element among siblings. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const hasProps = rest[0]?.constructor === Object;
  const props = hasProps ? { ...rest.shift() } : {};
  props.class = [...classes, props.class].filter(Boolean).join(" ") || null;
  return new Described(tag, props, rest);
}

export function render(parent, content) {
  const wanted = [content].flat(Infinity);
  const spare = new Map([...parent.childNodes].map((node) => [drawn.get(node)?.id, node]));
  const nodes = wanted.flatMap((given, position) => {
    if (given == null || given === false || given === "") return [];
    const child = given instanceof Described ? given : String(given);
    const id = `${child.tag} ${child.props?.key === undefined ? position : `key ${child.props.key}`}`;
    const node = spare.get(id) ?? create(parent, child);
    spare.delete(id);
    update(node, child, id);
    return [node];
  });
  const kept = new Set(nodes);
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function create(parent, { tag }) {
  if (!tag) return document.createTextNode("");
  const isSvg = tag === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, tag) : document.createElement(tag);
}

function update(node, child, id) {
  const before = drawn.get(node)?.props ?? {};
  drawn.set(node, { id, props: child.props });
  if (!child.tag) {
    if (node.data !== child) node.data = child;
    return;
  }
  render(node, child.children);
  for (const name of Object.keys({ ...before, ...child.props })) {
    if (name !== "key" && before[name] !== child.props[name]) setProp(node, name, child.props[name]);
  }
  // After the rest, since a slider's bounds limit it.
  if (before.value !== child.props.value) node.value = child.props.value ?? "";
}

function setProp(node, name, value) {
  if (name === "value") return;
  if (name.startsWith("on")) node[name] = value;
  else if (name === "style")
    Object.assign(node.style, value); // the policy forbids the attribute
  else if (value == null || value === false) node.removeAttribute(name);
  else node.setAttribute(name, value === true ? "" : value);
}
