// Triggers, and one trigger with its firings.

import { fire, toggle } from "../actions.js";
import { path } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { duration, localTime } from "../lib/format.js";
import { link } from "../lib/links.js";
import * as ui from "../lib/widgets.js";

export function triggers() {
  return {
    title: "Triggers",
    load: (api) => api.get("triggers"),
    view: (rows, query) => [
      ui.heading("Triggers", ui.findBox(query)),
      h("section.panel", triggerTable(rows, query)),
    ],
  };
}

export function trigger({ id }) {
  const columns = [
    ["Fired", (firing) => localTime(firing.fired_at), "wrap"],
    ["By", (firing) => firing.source, "minor"],
    ["Run", (firing) => (firing.run_id ? ui.runLink(firing.run_id) : firing.error), "wrap"],
    ["Status", (firing) => firing.status && ui.badge(firing.status)],
    ["Duration", (firing) => (firing.duration ? duration(firing.duration / 1e6) : ""), "number minor"],
  ];
  const key = (firing) => `${firing.fired_at} ${firing.run_id}`;
  return {
    title: id,
    load: (api) =>
      Promise.all([api.get(path`triggers/${id}`), api.get(path`triggers/${id}/history`, { limit: 50 })]),
    view: ([found, firings]) => [
      ui.heading([id, state(found)], buttons(found)),
      ui.facts({ Workflow: ui.workflowLink(found.workflow_id), "Fires on": cause(found) }),
      ui.panel("Newest firings", ui.table(firings, columns, { key, none: "It has not fired yet." })),
      h("section.panel.body", ui.jsonBlock("Definition", found)),
    ],
  };
}

export function triggerTable(rows, query) {
  const columns = [
    ["Trigger", ({ id }) => h("a", { href: link(["triggers", id]) }, id), "wrap"],
    ["Workflow", (row) => ui.workflowLink(row.workflow_id), "minor wrap"],
    ["Fires on", cause, "minor wrap"],
    ["State", state],
    ["Actions", (row) => h("div.controls", buttons(row)), "actions"],
  ];
  return ui.longTable(rows, columns, {
    query,
    key: ({ id }) => id,
    text: (row) => `${row.id} ${row.workflow_id}`,
    none: "No triggers yet. A trigger starts runs on a schedule, a message or an HTTP request.",
  });
}

const state = ({ enabled }) => ui.badge(enabled ? "enabled" : "disabled");
const buttons = (row) => [row.enabled && fire(row), toggle(row)];

function cause({ cron, subject, webhook, http }) {
  const described = (kind, text) => [ui.muted(`${kind} `), h("code", text)];
  if (cron) return described("cron", `${cron.expression} ${cron.timezone ?? "UTC"}`);
  if (subject) return described("subject", subject.subject);
  if (webhook) return described("webhook", webhook.path);
  return http && described("http", `${http.method} ${http.path}`);
}
