// The workers that have reported lately.

import { h } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { findBox, flag, heading, longTable, time } from "../lib/widgets.js";

const COLUMNS = [
  ["Worker", (worker) => h("span.id", worker.worker_id)],
  [
    "Task types",
    (worker) =>
      h(
        "div.tags",
        worker.task_types.map((type) => flag("idle", type)),
      ),
    "wrap",
  ],
  ["Host", (worker) => [worker.hostname, worker.pid].filter(Boolean).join(" · "), "minor"],
  [
    "Kind",
    (worker) => [worker.language, worker.version, worker.transport].filter(Boolean).join(" · "),
    "minor",
  ],
  ["Slots", (worker) => count(worker.max_tasks), "number minor"],
  ["Seen", (worker) => worker.last_seen && time(worker.last_seen), "number minor"],
];

export function workers() {
  const options = {
    key: (worker) => worker.worker_id,
    text: (worker) => [worker.worker_id, worker.hostname, ...worker.task_types].join(" "),
    none: "No worker has reported within the last minute.",
  };
  return {
    title: "Workers",
    load: (api) => api.get("workers"),
    view: (rows, query) => [
      heading("Workers", findBox(query)),
      h("section.panel", longTable(rows, COLUMNS, { query, ...options })),
    ],
  };
}
