// What a run's handlers stream: from the start if the server still has it, and otherwise from now on.

import { parse, path, request, serverEvents } from "../lib/api.js";

const MOST_CHARACTERS = 40_000;
const MOST_STEPS = 200;

export class Streamed {
  texts = new Map(); // by step, newest last
  #connection = null;
  #canReplay = true;
  #lastId = null;
  #hasEnded = false;
  #attempts = new Map();

  constructor(runId, signal, onText) {
    Object.assign(this, { runId, onText });
    signal.addEventListener("abort", () => this.#connection?.abort());
    // A browser allows six connections to a host, so tabs in the background must not hold one each.
    document.addEventListener("visibilitychange", () => document.hidden && this.#connection?.abort(), {
      signal,
    });
  }

  /** Does nothing if it is listening already, so calling it on each refresh mends a broken stream. */
  async listen(isOpen) {
    if (this.#connection || document.hidden || (!isOpen && (this.#hasEnded || !this.#canReplay))) return;
    const { signal } = (this.#connection = new AbortController());
    const replay = this.#canReplay;
    const headers = replay && this.#lastId ? { "Last-Event-ID": this.#lastId } : {};
    this.#hasEnded = false;
    try {
      const options = { signal, headers, query: { replay } };
      const response = await request("GET", path`runs/${this.runId}/stream`, options);
      for await (const { event, id, data } of serverEvents(response)) {
        if (event === "chunk") this.#add(parse(data));
        if (event === "error") this.#canReplay = false;
        this.#lastId = id ?? this.#lastId;
        this.#hasEnded = event === "end";
        if (this.#hasEnded) return;
      }
    } catch (error) {
      // The page's own requests report a server that is away.
      if (error.status) this.#canReplay = false;
    } finally {
      this.#connection = null;
    }
    if (this.#canReplay) return;
    for (const [step, text] of this.texts)
      if (!text.endsWith("[…]\n")) this.texts.set(step, `${text}\n[…]\n`);
  }

  #add({ step_id, attempt, data }) {
    let text = this.texts.get(step_id) ?? "";
    if (text && attempt > this.#attempts.get(step_id)) text += `\n[attempt ${attempt}]\n`;
    text += typeof data === "string" ? data : `${JSON.stringify(data)}\n`;
    this.#attempts.set(step_id, attempt);
    this.texts.delete(step_id);
    this.texts.set(step_id, text.slice(-MOST_CHARACTERS));
    if (this.texts.size > MOST_STEPS) this.texts.delete(this.texts.keys().next().value);
    this.onText();
  }
}
