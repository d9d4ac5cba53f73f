// The runs of the last hour and day, and the newest failures.

import { Background } from "../lib/background.js";
import { h } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { link } from "../lib/links.js";
import { callout, panel } from "../lib/widgets.js";
import { FAILED, OPEN, runTable } from "../pages/runs.js";

const PAUSE_MS = 5000;
const FAILURES_SHOWN = 5;
const SPANS = [
  ["1h", "Started in the last hour"],
  ["24h", "Started in the last day"],
];
const OUTCOMES = [
  ["completed", "Completed", "good"],
  [FAILED, "Failed", "bad"],
  [OPEN, "Open", "busy"],
  ["cancelled", "Cancelled", "idle"],
];

export function recent(signal, redraw) {
  const background = new Background(signal, redraw);
  return {
    refresh: () => background.refresh("recent", PAUSE_MS, read),
    view() {
      const { value, problem } = background.get("recent");
      const all = h("a", { href: link(["runs"], { status: FAILED }) }, "All");
      return [
        problem && callout("bad", `Cannot count runs: ${problem.message}`),
        h(
          "div.columns",
          SPANS.map(([after, title]) => tally(after, title, value?.counts[after])),
        ),
        value?.failures.length > 0 && panel("Newest failed runs", runTable(value.failures), all),
      ];
    },
  };
}

/** One request at a time: without an index, each reads through the runs. */
async function read(api) {
  const counts = {};
  for (const [after] of SPANS) {
    counts[after] = [];
    for (const [status] of OUTCOMES) counts[after].push((await api.get("runs/count", { after, status })).count);
  }
  return { counts, failures: await api.get("runs", { status: FAILED, view: "summary", limit: FAILURES_SHOWN }) };
}

function tally(after, title, counts) {
  const total = counts?.reduce((sum, number) => sum + number);
  const figure = (label, status, number, tone) =>
    h(
      "div",
      { class: tone },
      h("dt", label),
      h("dd", counts ? h("a", { href: link(["runs"], { after, status }) }, count(number)) : "–"),
    );
  return h(
    "section.panel.chart",
    { "aria-label": title },
    h("h2", title),
    h(
      "dl.facts",
      figure("All", "", total),
      OUTCOMES.map(([status, label, tone], n) => figure(label, status, counts?.[n], tone)),
    ),
    h(
      "div.shares",
      OUTCOMES.map(([, , tone], n) => counts?.[n] > 0 && h("span", { class: tone, style: { flexGrow: counts[n] } })),
    ),
  );
}
