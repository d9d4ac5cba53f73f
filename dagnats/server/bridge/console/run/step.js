// One step of a run, or one item of a map, in full.

import { decide } from "../actions.js";
import { h } from "../lib/dom.js";
import { count, duration, localTime, shorten, withLocalTimes, words } from "../lib/format.js";
import { amended, go } from "../lib/links.js";
import {
  badge,
  callout,
  facts,
  flag,
  jsonBlock,
  muted,
  runLink,
  table,
  textBlock,
  tone,
} from "../lib/widgets.js";
import { statusOf, total } from "./graph.js";

const ATTEMPTS_SHOWN = 20;
const CHILD_COLUMN = ["Child run", ({ child_run_id }) => child_run_id && runLink(child_run_id)];

/** The step that an id names: itself, or the map of an item. */
export function stepOf(run, id) {
  const named = (wanted) => run.steps.find((step) => step.id === wanted);
  return id && (named(id) ?? named(id.replace(/\.map\.\d+$/, "")));
}

export function stepPanel({ run, step, id, detail, attempts, streamed, isPast }) {
  const isItem = id !== step.id;
  const status = isItem ? detail?.status : statusOf(step);
  const childId = isItem ? detail?.child_run_id : step.child_run_id;
  const isAsking = step.type === "approval" && step.waiting && !isPast;
  return h(
    "section.panel.detail",
    { key: `step ${id}`, "aria-label": "Step" },
    h(
      "header",
      h("h2", id, status && badge(status)),
      h(
        "div.controls",
        isAsking && decide({ run_id: run.run_id, step_id: id }),
        h("a.button", { href: amended({ step: isItem ? step.id : "" }) }, isItem ? "Whole map" : "Whole run"),
      ),
    ),
    h(
      "div.body",
      !isItem && step.waiting && callout("wait", `Waiting for ${withLocalTimes(step.waiting)}`),
      step.reason && callout("idle", `Skipped: ${step.reason}`),
      facts({
        Type: isItem ? "map item" : words(step.type),
        Task: step.task,
        Attempts: detail?.attempts,
        Iterations: step.type !== "function" && step.iterations,
        Started: !isItem && step.started_at && localTime(step.started_at),
        "Child run": childId && runLink(childId),
      }),
      detail?.error && textBlock("Error", detail.error, "bad"),
      detail?.traceback && textBlock("Traceback", detail.traceback, "tail"),
      streamed && textBlock("Streamed", streamed, "tail"),
      !isItem && step.items && items(step, detail?.items ?? []),
      attempts.length > 0 && attemptTable(attempts),
      jsonBlock("Input", detail?.input, detail?.input_bytes),
      jsonBlock("Output", detail?.output, detail?.output_bytes),
      detail?.attempts === 0 && !step.reason && !detail.error && muted("It has not started."),
    ),
  );
}

function attemptTable(attempts) {
  const columns = [
    ["#", ({ number }) => number],
    ["Outcome", ({ status }) => badge(status)],
    [
      "Worker or error",
      ({ worker, error }) => h("span", { title: worker }, shorten(error || worker || "", 200)),
      "wrap",
    ],
    ["Time", ({ from, to }) => duration(to - from), "number minor"],
  ];
  return h(
    "div.inset",
    { key: "attempts" },
    table(attempts.slice(-ATTEMPTS_SHOWN), columns, { key: (attempt) => attempts.indexOf(attempt) }),
  );
}

function items(step, notable) {
  const counts = Object.entries(step.items).map(([status, number]) =>
    flag(tone(status), `${count(number)} ${status}`),
  );
  const columns = [
    ["Item", ({ id }) => h("a", { href: amended({ step: id }) }, id.split(".").at(-1))],
    ["Status", ({ status }) => badge(status)],
    ...(notable.some((item) => item.child_run_id) ? [CHILD_COLUMN] : []),
    ["Error", ({ error }) => shorten(error ?? "", 200), "wrap"],
    ["Attempts", ({ attempts }) => attempts, "number minor"],
  ];

  function onsubmit(event) {
    event.preventDefault();
    go(amended({ step: `${step.id}.map.${event.target.elements.index.valueAsNumber}` }));
  }

  const index = { type: "number", name: "index", min: 0, max: total(step.items) - 1, required: true };
  return [
    h(
      "form.controls",
      { key: "counts", onsubmit },
      h("div.tags.grow", counts),
      h("input", { ...index, "aria-label": "Item number", placeholder: "Item" }),
      h("button", "Open"),
    ),
    h("div.inset", { key: "items" }, table(notable, columns, { key: ({ id }) => id, none: "Loading…" })),
  ];
}
