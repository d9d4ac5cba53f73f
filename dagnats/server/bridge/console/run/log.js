// A run's events: fetching the new ones, and the slider that goes through them.

import { path } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { bytes, count, duration, instant } from "../lib/format.js";
import { amend, amended } from "../lib/links.js";
import { jsonBlock, muted, table } from "../lib/widgets.js";

const MOST_EVENTS = 100_000;
const BATCH = 10_000;
const PAYLOAD_BYTES = 2048;
const FILLED_BYTES = 65_536;
const ROWS = 9;
const SLIDE_MS = 120;

function hideToken({ type, payload }) {
  if (type === "approval.requested" && payload?.token) payload.token = "(hidden)";
}

export class Log {
  events = [];
  messages = []; // the events that a function's `receive` reads
  stateSeq = 0; // of the last event that may have changed a function's state
  #byStep = new Map();
  #held = null; // where the slider is, until the address has caught up

  constructor(runId) {
    this.where = path`runs/${runId}/events`;
  }

  async catchUp(api) {
    let batch;
    do {
      if (this.isFull) return;
      const after = this.events.at(-1)?.seq ?? 0;
      batch = await api.get(this.where, { after, limit: BATCH, max_payload: PAYLOAD_BYTES });
      const known = this.events.at(-1)?.seq ?? 0; // results of a map's items may share a sequence
      for (const event of batch) if (event.seq > known) this.#add(event);
    } while (batch.length >= BATCH);
  }

  get isFull() {
    return this.events.length >= MOST_EVENTS;
  }

  /** Fetches the payloads that were left out of these events, unless they are large. */
  async fill(api, events) {
    for (const event of events) {
      if (!(event?.payload_bytes <= FILLED_BYTES) || event.isFilled) continue;
      const [whole] = await api.get(this.where, { after: event.seq - 1, limit: 1 });
      event.isFilled = true;
      if (whole?.seq !== event.seq || whole.payload_bytes) continue;
      Object.assign(event, { payload: whole.payload, payload_bytes: undefined });
      hideToken(event);
    }
  }

  #add(event) {
    hideToken(event);
    if (event.type === "function.message") this.messages.push(event);
    if (event.type === "function.decided" && (event.payload_bytes || event.payload?.state !== undefined))
      this.stateSeq = event.seq;
    this.events.push(event);
    if (!this.#byStep.has(event.step_id)) this.#byStep.set(event.step_id, []);
    this.#byStep.get(event.step_id).push(event);
  }

  ofStep(id, at) {
    return (this.#byStep.get(id) ?? []).filter((event) => !at || event.seq <= at);
  }

  restarts(at) {
    return this.ofStep("_function", at).filter((event) => event.type === "function.restarted").length;
  }

  /** The index of the last event up to the sequence `at`, or of the newest. */
  position(at) {
    return at
      ? Math.max(
          0,
          this.events.findLastIndex((event) => event.seq <= at),
        )
      : this.events.length - 1;
  }

  slider(at) {
    const { events } = this;
    const position = this.position(at);
    if (position < 0) return null;
    const oninput = ({ target }) => {
      if (this.#held === null) setTimeout(() => this.#release(target), SLIDE_MS);
      this.#held = Number(target.value);
    };
    const { type, step_id = "" } = events[position];
    const total = `${this.isFull ? "the first " : ""}${count(events.length)}`;
    const text = `${count(position + 1)} of ${total}: ${type} ${step_id}`;
    const range = { type: "range", min: 0, max: events.length - 1, value: this.#held ?? position };
    return h(
      "div.slider",
      h("input", { ...range, "aria-label": "Event", "aria-valuetext": text, oninput }),
      h("span.muted", text),
      h(
        "a.button",
        at ? { href: amended({ at: "" }), class: "primary" } : { "aria-disabled": "true" },
        "Latest",
      ),
    );
  }

  #release(slider) {
    const isLatest = this.#held === Number(slider.max);
    if (slider.isConnected) amend({ at: !isLatest && this.events[this.#held].seq });
    this.#held = null;
  }

  /** The events around the slider, and what the one under it carries. */
  excerpt(at, steps) {
    const loops = new Set(steps.filter(({ type }) => type === "agent_loop").map(({ id }) => id));
    const round = ({ step_id, iteration }) => loops.has(step_id) && iteration >= 0 && `, round ${iteration + 1}`;
    const { events } = this;
    const position = this.position(at);
    const first = Math.max(0, Math.min(position - (ROWS >> 1), events.length - ROWS));
    const current = events[position];
    const columns = [
      ["Event", (event) => h("a", { href: amended({ at: event.seq }) }, event.type)],
      ["Step", (event) => [event.step_id, round(event)], "wrap"],
      ["Attempt", (event) => event.attempt_number, "number minor"],
      ["After", (event) => duration(instant(event.timestamp) - instant(events[0].timestamp)), "number minor"],
    ];
    const options = { key: (event) => `${event.seq} ${event.step_id}`, current: (event) => event === current, none: "No events." };
    const payload = current?.payload_bytes
      ? muted(`Its payload of ${bytes(current.payload_bytes)} is left out here. Select the step to read it.`)
      : jsonBlock("Payload", current?.payload);
    return [table(events.slice(first, first + ROWS), columns, options), payload && h("div.body", payload)];
  }
}
