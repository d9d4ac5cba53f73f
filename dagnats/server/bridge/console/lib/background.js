// Reading something that may be slow, without holding up the rest of its page.

import { reader } from "./api.js";

const PAUSE_PER_READ = 5; // what is slow is read less often

export class Background {
  #latest = {};

  constructor(signal, redraw) {
    Object.assign(this, { signal, redraw });
  }

  /** Calls `read(api, lastValue)` if the key is new, or the last answer is `pause` milliseconds old. */
  async refresh(key, pause, read) {
    if (this.#latest.key !== key) {
      this.#latest.leaving?.abort();
      this.#latest = { key, due: 0, leaving: new AbortController() };
    }
    const [mine, began] = [this.#latest, Date.now()];
    if (began < mine.due) return;
    mine.due = Infinity;
    try {
      mine.value = await read(reader(AbortSignal.any([this.signal, mine.leaving.signal])), mine.value);
      mine.problem = null;
    } catch (problem) {
      mine.problem = problem;
    }
    const mustGoOn = !mine.problem && mine.value.isPartial;
    mine.due = mustGoOn ? 0 : Date.now() + Math.max(pause, PAUSE_PER_READ * (Date.now() - began));
    this.redraw();
  }

  /** `{value, problem}`, of which neither is there before the first answer. */
  get(key) {
    return this.#latest.key === key ? this.#latest : {};
  }
}
