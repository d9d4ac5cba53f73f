// What a run's handlers stream while its page is open. The server stores none of it.

import { parse, path, request, serverEvents } from "../lib/api.js";

const MOST_CHARACTERS = 40_000;
const MOST_STEPS = 200;

export class Streamed {
  texts = new Map(); // by step, newest last
  #connection = null;

  constructor(runId, signal, onText) {
    Object.assign(this, { runId, onText });
    signal.addEventListener("abort", () => this.#connection?.abort());
    // A browser allows six connections to a host, so tabs in the background must not hold one each.
    document.addEventListener("visibilitychange", () => document.hidden && this.#connection?.abort(), {
      signal,
    });
  }

  /** Does nothing if it is listening already, so calling it on each refresh mends a broken stream. */
  async listen() {
    if (this.#connection || document.hidden) return;
    const { signal } = (this.#connection = new AbortController());
    try {
      const response = await request("GET", path`runs/${this.runId}/stream`, { signal });
      for await (const { event, data } of serverEvents(response)) {
        if (event === "chunk") this.#add(parse(data));
        if (event === "end") return;
      }
    } catch {
      // The page's own requests report a server that is away.
    } finally {
      this.#connection = null;
    }
    for (const [step, text] of this.texts)
      if (!text.endsWith("[…]\n")) this.texts.set(step, `${text}\n[…]\n`);
  }

  #add({ step_id, data }) {
    const text =
      (this.texts.get(step_id) ?? "") + (typeof data === "string" ? data : `${JSON.stringify(data)}\n`);
    this.texts.delete(step_id);
    this.texts.set(step_id, text.slice(-MOST_CHARACTERS));
    if (this.texts.size > MOST_STEPS) this.texts.delete(this.texts.keys().next().value);
    this.onText();
  }
}
