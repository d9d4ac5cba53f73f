// Each step's attempts along the run's time.

import { h } from "../lib/dom.js";
import { duration, instant, withLocalTimes } from "../lib/format.js";
import { amended } from "../lib/links.js";
import { badge, longTable, muted, tone } from "../lib/widgets.js";
import { isFunction, statusOf } from "./graph.js";

const MOST_BARS = 200;
const FUNCTION_ROWS = 25;
const OUTCOMES = {
  "step.completed": "completed",
  "step.continue": "completed",
  "step.failed": "failed",
  "step.paused": "waiting",
  "step.cancelled": "cancelled",
  "function.step.completed": "completed",
  "function.step.failed": "failed",
};

/**
 * The times that a worker had the step, from its events:
 * `{number, round, delivery, worker, from, to, status, error, traceback}`. Only an agent loop has rounds.
 */
export function attemptsOf(step, events, now) {
  const attempts = [];
  let open = null;
  let continued = 0; // a Go worker's events do not name their round
  for (const event of events) {
    const at = instant(event.timestamp);
    const status = OUTCOMES[event.type];
    const round = step.type === "agent_loop" && (event.iteration ?? continued) + 1;
    if (event.type === "step.continue") continued += 1;
    if (event.type === "step.started" || (status && !open && event.started_at)) {
      if (open) Object.assign(open, { to: at, status: "lost" });
      // A worker's clock may differ from the log's, so its word is kept within what the log allows.
      const earliest = attempts.at(-1)?.to ?? Math.min(at, instant(step.started_at ?? event.timestamp));
      const from = Math.min(at, Math.max(earliest, instant(event.started_at) || at));
      const number = event.attempt_number ?? attempts.length + 1;
      const delivery = (event.type === "step.started" ? (event.payload?.lost_deliveries ?? 0) : 0) + 1;
      open = { number, round, delivery, worker: event.worker_id, from, to: now, status: "running" };
      attempts.push(open);
    }
    if (status && !open && event.type === "step.failed")
      attempts.push((open = { number: event.attempt_number, round, from: at }));
    if (status && open) {
      Object.assign(open, { to: at, status }, status === "failed" && failureOf(event));
      open = null;
    }
  }
  if (open && step.completed_at) Object.assign(open, { to: instant(step.completed_at), status: step.status });
  return attempts;
}

function failureOf({ payload }) {
  const text = (...values) => values.find((value) => typeof value === "string");
  return { error: text(payload, payload?.error), traceback: text(payload?.traceback) };
}

/** `now` is the end of the axis; `eventsOf` gives a step's events. */
export function timeline(run, eventsOf, now, query) {
  const zero = instant(run.created_at);
  const percent = (ms) => `${Math.max(0, (100 * ms) / (now - zero || 1))}%`;
  const bar = (kind, from, to, title) =>
    h("span", { class: kind, title, style: { left: percent(from - zero), width: percent(to - from) } });
  const endOf = (step) => (step.completed_at ? instant(step.completed_at) : now);

  function bars(step) {
    if (step.reason) return h("span.muted.reason", step.reason);
    if (!step.started_at) return null;
    const attempts = attemptsOf(step, eventsOf(step.id), now).slice(-MOST_BARS);
    return h(
      "div.bars",
      bar(`whole ${attempts.length ? "idle" : tone(statusOf(step))}`, instant(step.started_at), endOf(step)),
      attempts.map(({ number, round, from, to, status }) =>
        bar(
          `attempt ${tone(status)}`,
          from,
          to,
          `${round ? `Round ${round}, attempt` : "Attempt"} ${number ?? ""}: ${status}, ${duration(to - from)}`,
        ),
      ),
    );
  }

  const columns = [
    ["Step", (step) => h("a", { href: amended({ step: step.id }) }, step.id), "wrap"],
    [
      "Status",
      (step) => h("span", { title: step.waiting && withLocalTimes(step.waiting) }, badge(statusOf(step))),
    ],
    [h("div.axis", muted("0"), muted(duration(now - zero))), bars, "wide"],
    ["Time", (step) => step.started_at && duration(endOf(step) - instant(step.started_at)), "number minor"],
  ];
  // A function's newest steps come first, so that they are in sight as it calls them.
  const steps = isFunction(run) ? [run.steps[0], ...run.steps.slice(1).reverse()] : run.steps;
  return longTable(steps, columns, {
    query,
    size: isFunction(run) ? FUNCTION_ROWS : undefined,
    key: (step) => step.id,
    text: (step) => `${step.id} ${statusOf(step)}`,
    current: (step) => step.id === query.step,
    none: "The run has no steps.",
  });
}
