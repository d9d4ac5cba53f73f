// Drawing the steps of a run, or of a definition, as a graph.

import { h } from "../lib/dom.js";
import { count, shorten, withLocalTimes, words } from "../lib/format.js";
import { mark, tone } from "../lib/widgets.js";
import { layOut, NODE } from "./layout.js";

const PADDING = 10;
const ARROW = 8;
const LEAST_SCALE = 0.7; // below it, scroll

let last = {};

/** Of a run or a definition. A function's steps have no edges to draw. */
export const isFunction = ({ steps }) => steps[0]?.type === "function";

/** A step that is running only because it sleeps, backs off or awaits someone is shown as waiting. */
export function statusOf(step) {
  const worksThroughOthers = ["map", "planner", "sub_workflow"].includes(step.type);
  return step.status === "running" && step.waiting && !worksThroughOthers ? "waiting" : step.status;
}

/** Null if there are too many steps. With `addressOf`, each step is a link. */
export function graph(steps, { selected, addressOf } = {}) {
  const shape = JSON.stringify(
    steps.map((step) => [step.id, step.depends_on, step.sources, step.on_failure, step.compensate]),
  );
  if (shape !== last.shape) last = { shape, layout: layOut(steps) };
  if (!last.layout) return null;
  const { width, height, places, edges } = last.layout;
  const style = { maxWidth: `${width}px`, minWidth: `${width * LEAST_SCALE}px` };
  return h(
    "div.graph",
    { tabindex: addressOf ? null : 0 },
    h(
      "svg",
      { viewBox: `0 0 ${width} ${height}`, style, role: "group", "aria-label": "Steps" },
      h(
        "g",
        edges.map((each) => edge(each, selected)),
      ),
      steps.map((step) => node(step, places.get(step.id), step.id === selected, addressOf?.(step.id))),
    ),
  );
}

function edge({ from, to, kind, points }, selected) {
  let d = `M${points[0].x + NODE.width} ${points[0].y}`;
  points.slice(1).forEach(({ x, y }, n) => {
    const middle = (points[n].x + NODE.width + x - ARROW) / 2;
    d += `C${middle} ${points[n].y} ${middle} ${y} ${x - ARROW} ${y}H${x}`;
    d += n < points.length - 2 ? `h${NODE.width}` : "m-5 -4l5 4l-5 4";
  });
  const classes = [kind && (kind === "source" ? "dotted" : "dashed"), (from === selected || to === selected) && "near"]
    .filter(Boolean)
    .join(" ");
  return h("path.edge", { d, class: classes }, kind && h("title", words(kind)));
}

function node(step, { x, y }, isSelected, href) {
  const status = statusOf(step);
  const label = `${step.id}${status ? `: ${status}` : ""}`;
  const why = step.waiting ? `for ${withLocalTimes(step.waiting)}` : step.reason;
  return h(
    href ? "a.node" : "g.node",
    {
      key: step.id,
      href,
      class: tone(status),
      "aria-label": label,
      "aria-current": isSelected ? "true" : null,
    },
    h("title", why ? `${label}, ${why}` : label),
    h(
      "g",
      { transform: `translate(${x} ${y - NODE.height / 2})` },
      h("rect.box", { ...NODE, rx: 6 }),
      h("text.name", { x: PADDING, y: 20 }, name(step.id)),
      status && h("text.mark", { x: NODE.width - PADDING, y: 20 }, mark(status)),
      h("text.note", { x: PADDING, y: 37 }, shorten(note(step, status), 27)),
      step.items && progress(step.items),
    ),
  );
}

/** Both ends of a long id, since planned steps all start with their planner's. */
const name = (id) => (id.length > 18 ? `${id.slice(0, 8)}…${id.slice(-9)}` : id);

function note(step, status) {
  const kind = step.type === "normal" ? "" : words(step.type);
  if (!status) return [kind, step.task].filter(Boolean).join(" · ");
  if (step.items) {
    const { completed = 0, failed } = step.items;
    return `${count(completed)} of ${count(total(step.items))} done${failed ? `, ${count(failed)} failed` : ""}`;
  }
  // A loop that ran out of rounds has counted one that never began.
  if (step.type === "agent_loop" && step.attempts && status !== "failed")
    return `${status} · round ${(step.iterations ?? 0) + 1}`;
  return [status, step.attempts > 1 ? `attempt ${step.attempts}` : kind].filter(Boolean).join(" · ");
}

export const total = (items) => Object.values(items).reduce((sum, number) => sum + number, 0);

function progress(items) {
  const scale = (NODE.width - 2 * PADDING) / total(items);
  let x = PADDING;
  const parts = ["completed", "running", "failed"].map((status) => {
    const width = (items[status] ?? 0) * scale;
    x += width;
    return h("rect.part", { class: tone(status), x: x - width, y: 43, width, height: 3 });
  });
  return [h("rect.track", { x: PADDING, y: 43, width: NODE.width - 2 * PADDING, height: 3 }), parts];
}
