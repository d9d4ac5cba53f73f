// What nodes and workers have logged about a run or one of its steps.

import { path } from "../lib/api.js";
import { Background } from "../lib/background.js";
import { h } from "../lib/dom.js";
import { count, instant, localTime } from "../lib/format.js";
import { muted } from "../lib/widgets.js";

const PAUSE_MS = 2000;
const MOST_RECORDS = 200;
const SEARCHES_UNASKED = 3; // in a row that ran out of time: a long search loads the server
const MARGIN_MS = 60_000;
const TONES = { WARN: "wait", ERROR: "bad", FATAL: "bad" };

export class PublishedLogs {
  #searchesOn = false;

  constructor(runId, signal, redraw) {
    this.where = path`runs/${runId}/logs`;
    this.background = new Background(signal, redraw);
  }

  /** The server reads everybody's records, so it is asked only for the step's time, and for each record once. */
  refresh(stepId = "", step, events) {
    if (this.#isStopped(this.background.get(stepId).value)) return;
    const times = [step?.started_at, events[0]?.started_at, events[0]?.timestamp].filter(Boolean).map(instant);
    const first = step && times.length > 0 && new Date(Math.min(...times) - MARGIN_MS).toJSON();
    const before = step?.completed_at && new Date(instant(step.completed_at) + MARGIN_MS).toJSON();
    this.background.refresh(stepId, PAUSE_MS, async (api, last) => {
      const answer = await api.get(this.where, { step: stepId, after: last?.next ?? first, before });
      return {
        records: [...(last?.records ?? []), ...answer.records].slice(-MOST_RECORDS),
        found: (last?.found ?? 0) + answer.found,
        next: answer.next,
        isPartial: !answer.is_complete,
        searches: answer.is_complete ? 0 : (last?.searches ?? 0) + 1,
      };
    });
  }

  #isStopped(value) {
    return value?.searches >= SEARCHES_UNASKED && !this.#searchesOn;
  }

  /** `until` leaves out what was logged later. `hint` is shown if there is nothing. */
  view(stepId = "", until, hint) {
    const { value, problem } = this.background.get(stepId);
    const records = (value?.records ?? []).filter(({ timestamp }) => !until || !(instant(timestamp) > until));
    const more =
      this.#isStopped(value) &&
      h("button.plain", { onclick: () => (this.#searchesOn = true) }, "Search the later logs too");
    if (!records.length) {
      if (more) return h("p", more);
      if (problem) return muted(`Cannot read the logs: ${problem.message}`);
      return hint && muted(value && !value.isPartial ? hint : "Searching the logs…");
    }
    const cut = value.found > MOST_RECORDS && `the last ${MOST_RECORDS} of ${count(value.found)}`;
    const lines = records.map((record) => line(record, stepId));
    return h(
      "figure.block.tail",
      { key: "Logs", "aria-label": "Logs" },
      h("figcaption", "Logs", more || h("span", problem?.message ?? (value.isPartial ? "searching…" : cut))),
      h("pre", { tabindex: 0 }, h("span", lines)),
    );
  }
}

function line({ timestamp, severity, body, attributes = {} }, stepId) {
  const { run_id, step_id, attempt } = attributes;
  const prefix = `[run ${run_id} step ${step_id}] `;
  const source = [step_id !== stepId && step_id, attempt && `#${attempt}`].filter(Boolean).join(" ");
  return h(
    "span.line",
    muted(`${localTime(timestamp).slice(11)} `),
    h("span.toned", { class: TONES[severity] ?? "idle" }, `${severity} `),
    source && muted(`${source} `),
    body.startsWith(prefix) ? body.slice(prefix.length) : body,
    attributes["exception.stacktrace"] &&
      h("details", h("summary", "traceback"), String(attributes["exception.stacktrace"])),
  );
}
