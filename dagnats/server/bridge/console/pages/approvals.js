// The steps that wait for a decision.

import { decide } from "../actions.js";
import { h } from "../lib/dom.js";
import { bytes } from "../lib/format.js";
import {
  findBox,
  flag,
  heading,
  jsonBlock,
  longTable,
  muted,
  runLink,
  time,
  workflowLink,
} from "../lib/widgets.js";

const COLUMNS = [
  ["Request", request, "wrap"],
  ["Workflow", (row) => row.workflow && workflowLink(row.workflow), "minor wrap"],
  ["Run", (row) => runLink(row.run_id, { step: row.step_id })],
  ["Asked", (row) => time(row.created_at), "minor"],
  ["Expires", (row) => time(row.expires_at), "minor"],
  ["Actions", (row) => h("div.controls", decide(row)), "actions"],
];

export function approvals() {
  const options = {
    key: (row) => `${row.run_id} ${row.step_id}`,
    text: (row) => [row.run_id, row.step_id, row.workflow, row.description].join(" "),
    none: "No step waits for approval.",
  };
  return {
    title: "Approvals",
    load: (api) => api.get("approvals"),
    view: (rows, query) => [
      heading("Approvals", findBox(query)),
      h("section.panel", longTable(rows, COLUMNS, { query, ...options })),
    ],
  };
}

function request({ step_id, description, metadata = {}, input, input_bytes }) {
  const tags = Object.entries(metadata).map(([name, value]) => flag("idle", `${name}: ${value}`));
  return [
    h("div.tags", h("strong", step_id), muted(description), tags),
    input_bytes
      ? muted(`Its input of ${bytes(input_bytes)} is left out here. Its run's page has more.`)
      : jsonBlock("Input", input),
  ];
}
