// A line chart of recent points. Its legend has the newest values, or those under the pointer.

import { h } from "../lib/dom.js";
import { duration, localTime } from "../lib/format.js";
import { SPAN_MS } from "./metrics.js";

const [WIDTH, HEIGHT] = [300, 100];
const LEAST_SPAN_MS = 60_000;

/** A series is `[field, label, tone]`. `onPoint` gets the time under the pointer, or null. */
export function chart({ title, series, format }, points, pointedAt, onPoint) {
  const end = points.at(-1)?.at ?? Date.now();
  const span = Math.min(
    SPAN_MS,
    LEAST_SPAN_MS * Math.ceil((end - (points[0]?.at ?? end) + 1) / LEAST_SPAN_MS),
  );
  const top = roundUp(Math.max(0, ...series.flatMap(([field]) => points.map((point) => point[field]))));
  const x = (at) => WIDTH * (1 - (end - at) / span);
  const pointed = pointedAt && points.findLast(({ at }) => at <= pointedAt);
  const shown = pointed || points.at(-1);

  function line(field) {
    const parts = points.map((point, n) => {
      if (point[field] === null) return "";
      const isJoined = n > 0 && !point.isAfterGap && points[n - 1][field] !== null;
      return `${isJoined ? "L" : "M"}${x(point.at)} ${HEIGHT * (1 - point[field] / top)}h0`;
    });
    return parts.join("");
  }

  function onpointermove({ currentTarget, clientX }) {
    const { right, width } = currentTarget.getBoundingClientRect();
    onPoint(end - (span * (right - clientX)) / width);
  }

  const legend = series.map(([field, label, tone]) =>
    h("div", { class: tone }, h("dt", label), h("dd", shown?.[field] == null ? "–" : format(shown[field]))),
  );
  const box = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none" };
  return h(
    "section.panel.chart",
    { "aria-label": title },
    h("h2", title),
    h("dl.facts", legend),
    h("span.scale", format(top)),
    h(
      "svg",
      { ...box, "aria-hidden": "true", onpointermove, onpointerleave: () => onPoint(null) },
      h("path", { d: [0, HEIGHT / 2, HEIGHT].map((y) => `M0 ${y}h${WIDTH}`).join("") }),
      pointed && h("path.idle", { d: `M${x(pointed.at)} 0v${HEIGHT}` }),
      series.toReversed().map(([field, , tone]) => h("path.series", { class: tone, d: line(field) })),
    ),
    h("div.axis", h("span", `${duration(span)} ago`), h("span", pointed ? localTime(pointed.at) : "now")),
  );
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value || 1));
  return [1, 2, 5, 10].find((factor) => factor * power >= value) * power;
}
