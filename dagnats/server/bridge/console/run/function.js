// The parts of a run's page that only a function has.

import { h } from "../lib/dom.js";
import { bytes, count, plural, shorten } from "../lib/format.js";
import { amended } from "../lib/links.js";
import { flag, muted, table, time, tone } from "../lib/widgets.js";
import { statusOf } from "./graph.js";

const MESSAGES_SHOWN = 20;

/** In place of a graph: how many steps have each status. A count narrows the timeline to them. */
export function stepCounts({ steps }, restarts) {
  const counts = [...Map.groupBy(steps.slice(1), statusOf)].map(([status, { length }]) =>
    h("a.badge", { class: tone(status), href: amended({ find: status, page: "" }) }, `${count(length)} ${status}`),
  );
  const times = restarts === 1 ? "once" : `${count(restarts)} times`;
  return h(
    "div.body",
    h("div.tags", `Its function has called ${plural(steps.length - 1, "step")}`, counts),
    restarts > 0 && muted(`It has restarted ${times}. Move the slider back to see the steps before that.`),
  );
}

/** Those that the run has seen. Of messages with one idempotency key, the first counts. */
export function messagesOf(run, log) {
  const keys = new Set();
  const isFirst = (key) => !key || (!keys.has(key) && keys.add(key));
  return log.messages.filter(({ seq, payload }) => seq <= run.seq && isFirst(payload?.key));
}

export const newestMessages = (messages) => messages.slice(-MESSAGES_SHOWN).reverse();

export function messageList(messages, unread = []) {
  if (!messages.length) return null;
  const value = ({ payload, payload_bytes }) =>
    payload_bytes ? muted(bytes(payload_bytes)) : h("code", shorten(JSON.stringify(payload?.value ?? null), 200));
  const columns = [
    ["Topic", ({ seq, payload }) => h("a", { href: amended({ at: seq }) }, payload?.topic ?? "…"), "wrap"],
    ["Value", value, "wrap"],
    ["Status", ({ seq }) => (unread.includes(seq) ? flag("wait", "unread") : flag("good", "received"))],
    ["Sent", ({ timestamp }) => time(timestamp), "number minor"],
  ];
  return h(
    "figure",
    { key: "Messages", "aria-label": "Messages" },
    h("figcaption", "Messages", h("span", `${count(messages.length)} sent, ${count(unread.length)} unread`)),
    h("div.inset", table(newestMessages(messages), columns, { key: ({ seq }) => seq })),
  );
}
