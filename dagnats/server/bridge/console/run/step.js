// One step of a run, or one item of a map, in full.

import { decide } from "../actions.js";
import { path } from "../lib/api.js";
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

export const ATTEMPTS_SHOWN = 50;
const NO_LOGS = "No logs of it are stored. A worker sends them if it has publish_logs=True.";
const CHILD_COLUMN = ["Child run", ({ child_run_id }) => child_run_id && runLink(child_run_id)];

/** The step that an id names: itself, or the map of an item. */
export function stepOf(run, id) {
  const named = (wanted) => run.steps.find((step) => step.id === wanted);
  return id && (named(id) ?? named(id.replace(/\.map\.\d+$/, "")));
}

export function stepPanel({ run, step, id, detail, events, attempts, streamed, logs, at }) {
  const isItem = id !== step.id;
  const status = isItem ? detail?.status : statusOf(step);
  const childId = isItem ? detail?.child_run_id : step.child_run_id;
  const isAsking = step.type === "approval" && step.waiting && !at;
  const input = jsonBlock("Input", detail?.input, detail?.input_bytes);
  const output = path`runs/${run.run_id}/steps/${id}/output`;
  return h(
    "section.panel.detail",
    { key: `step ${id}`, "aria-label": "Step" },
    h(
      "header",
      h("h2", id, status && badge(status)),
      h(
        "div.controls",
        isAsking && detail && decide({ ...detail, run_id: run.run_id, step_id: id }),
        isItem
          ? h("a.button", { href: amended({ step: step.id }) }, "Whole map")
          : h("a.button", { href: amended({ step: "", whole: 1 }) }, "Whole run"),
      ),
    ),
    h(
      "div.body",
      !isItem && step.waiting && callout("wait", `Waiting for ${withLocalTimes(step.waiting)}`),
      step.reason && callout("idle", `Skipped: ${step.reason}`),
      jsonBlock("When", detail?.when),
      detail?.description && h("p", h("strong", detail.description)),
      step.type === "approval" && input,
      facts({
        Type: isItem ? "map item" : words(step.type),
        Task: step.task,
        Attempts: detail?.attempts,
        "Lost deliveries": lostDeliveries(events),
        Rounds: attempts.at(-1)?.round,
        Started: !isItem && step.started_at && localTime(step.started_at),
        "Child run": childId && runLink(childId),
      }),
      detail?.error && textBlock("Error", detail.error, "bad"),
      detail?.traceback && textBlock("Traceback", detail.traceback, "tail"),
      streamed && textBlock("Streamed", streamed, "tail"),
      !isItem && step.items && items(step, detail?.items ?? []),
      attempts.length > 0 && attemptTable(attempts, detail?.traceback),
      logs(Boolean(detail?.error && (attempts.length || step.type === "function")) && NO_LOGS),
      step.type !== "approval" && input,
      jsonBlock("Output", detail?.output, detail?.output_bytes, output, { at }),
      detail?.attempts === 0 && !step.reason && !detail.error && muted("It has not started."),
    ),
  );
}

/** A worker counts the deliveries of its task that came to nothing, also those that left no event. */
function lostDeliveries(events) {
  const lost = new Map();
  for (const { type, attempt_number, iteration, payload } of events) {
    if (type !== "step.started" && type !== "function.released") continue;
    const task = `${attempt_number} ${iteration}`;
    lost.set(task, Math.max(lost.get(task) ?? 0, payload?.lost_deliveries ?? 0));
  }
  return [...lost.values()].reduce((sum, number) => sum + number, 0);
}

function attemptTable(attempts, shownTraceback) {
  function outcome(attempt) {
    const { worker, error, traceback } = attempt;
    const text = h("span", { title: worker }, shorten(error || worker || "", 200));
    const isShown = attempt === attempts.at(-1) && shownTraceback;
    return traceback && !isShown ? h("details", h("summary", text), h("pre", traceback)) : text;
  }

  const columns = [
    attempts[0].round && ["Round", ({ round }) => round],
    ["Attempt", ({ number }) => number],
    attempts.some(({ delivery }) => delivery > 1) && ["Delivery", ({ delivery }) => delivery],
    ["Outcome", ({ status }) => badge(status)],
    ["Worker or error", outcome, "wrap"],
    ["Time", ({ from, to }) => duration(to - from), "number minor"],
  ].filter(Boolean);
  return h(
    "figure",
    { key: "attempts", "aria-label": "Attempts" },
    attempts.length > ATTEMPTS_SHOWN && h("figcaption", `The last ${ATTEMPTS_SHOWN} of ${count(attempts.length)}`),
    h("div.inset", table(attempts.slice(-ATTEMPTS_SHOWN), columns, { key: (each) => attempts.indexOf(each) })),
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
