// Dead letters, and one letter with its message.

import { replay } from "../actions.js";
import { parse, path } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { localTime, shorten } from "../lib/format.js";
import { amended, link } from "../lib/links.js";
import { facts, heading, jsonBlock, pager, runLink, table, textBlock, time } from "../lib/widgets.js";

const PAGE_ROWS = 50;

const COLUMNS = [
  ["Letter", ({ sequence }) => h("a", { href: link(["dead-letters", sequence]) }, `#${sequence}`)],
  ["When", (letter) => time(letter.timestamp), "minor"],
  ["Run", runOf, "minor"],
  ["Step", (letter) => letter.step_id, "minor wrap"],
  ["Error", (letter) => shorten(letter.error, 200), "wrap"],
  ["Attempts", (letter) => letter.attempts, "number minor"],
  ["Actions", (letter) => letter.replayable && replay(letter), "actions"],
];

export function letterTable(letters) {
  const none = "No dead letters. A step that fails for good leaves one here.";
  return table(letters, COLUMNS, { key: (letter) => letter.sequence, none });
}

export function deadLetters() {
  return {
    title: "Dead letters",
    load: (api, { before }) => api.get("dead-letters", { before, limit: PAGE_ROWS + 1 }),
    view(letters, { before }) {
      const older = letters.length > PAGE_ROWS && amended({ before: letters[PAGE_ROWS - 1].sequence });
      return [
        heading("Dead letters"),
        h(
          "section.panel",
          letterTable(letters.slice(0, PAGE_ROWS)),
          (before || older) && pager("", { Newest: before && amended({ before: "" }), Older: older }),
        ),
      ];
    },
  };
}

export function deadLetter({ id }) {
  return {
    title: `Dead letter #${id}`,
    pause: () => Infinity,
    load: (api) => api.get(path`dead-letters/${id}`),
    view: (letter) => [
      heading(`Dead letter #${id}`, letter.replayable && replay(letter)),
      facts({
        Run: runOf(letter),
        Step: letter.step_id,
        Task: letter.task,
        Attempts: letter.attempts,
        When: localTime(letter.timestamp),
      }),
      h("section.panel.body", textBlock("Error", letter.error, "bad"), message(letter.body)),
    ],
  };
}

function runOf({ run_id, step_id }) {
  return run_id && runLink(run_id, { step: step_id });
}

function message(base64) {
  const text = new TextDecoder().decode(Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0)));
  try {
    return jsonBlock("Message", parse(text));
  } catch {
    return textBlock("Message", text);
  }
}
