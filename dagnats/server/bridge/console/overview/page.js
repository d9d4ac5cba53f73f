// The state of the deployment: what needs attention, then recent runs, charts, queues, shards and processes.

import { h } from "../lib/dom.js";
import { bytes, count, duration, plural, rough, shorten } from "../lib/format.js";
import { link } from "../lib/links.js";
import { callout, findBox, flag, heading, longTable, panel, table } from "../lib/widgets.js";
import { letterTable } from "../pages/dead-letters.js";
import { chart } from "./chart.js";
import { points, record } from "./metrics.js";
import { recent } from "./recent.js";

const LAGGING = 1000;
const FILTER_FROM_QUEUES = 15;
const perSecond = (rate) => `${rough(rate)}/s`;

const CHARTS = [
  {
    title: "Throughput",
    format: perSecond,
    series: [
      ["started", "Runs started", "idle"],
      ["completed", "Runs completed", "good"],
      ["steps", "Steps", "busy"],
    ],
  },
  {
    title: "Run latency",
    format: duration,
    series: [
      ["p50", "Median", "busy"],
      ["p99", "99th percentile", "wait"],
    ],
  },
  {
    title: "Failures",
    format: perSecond,
    series: [
      ["failed", "Runs", "bad"],
      ["failedAttempts", "Attempts", "wait"],
    ],
  },
];

const SHARD_COLUMNS = [
  ["Shard", ({ shard }) => shard],
  ["Owner", ({ node, pid }) => (node === null ? flag("bad", "no owner") : `${node} · ${pid}`), "wrap"],
  ["Lag", ({ lag }) => (lag >= LAGGING ? flag("wait", count(lag)) : count(lag)), "number"],
  ["Events/s", (shard) => rough(shard.events_per_second), "number"],
  ["Runs held", (shard) => count(shard.runs_in_memory), "number minor"],
];

const PROCESS_COLUMNS = [
  ["Role", ({ role }) => role],
  ["Process", ({ node, pid }) => `${node} · ${pid}`, "wrap"],
  [
    "CPU",
    ({ cpu_percent: cpu }) => (cpu === null ? flag("bad", "no answer") : `${Math.round(cpu)}%`),
    "number",
  ],
  ["Memory", ({ memory_bytes: size }) => size !== null && bytes(size), "number"],
];

const QUEUE_COLUMNS = [
  ["Task type", (queue) => h("div.tags", queue.name, queue.isStuck && flag("wait", "no worker")), "wrap"],
  ["Waiting", (queue) => count(queue.waiting), "number"],
  ["Running", (queue) => count(queue.running), "number"],
];

export function overview({ signal, redraw }) {
  const runs = recent(signal, redraw);
  let pointedAt = null;

  function onPoint(at) {
    pointedAt = at;
    redraw();
  }

  return {
    title: "Overview",
    pause: () => (points.length ? 2000 : 500),
    async load(api) {
      runs.refresh();
      const [status, queues, workers, letters] = await Promise.all([
        api.get("shards"),
        api.get("queues"),
        api.get("workers"),
        api.get("dead-letters", { limit: 5 }),
        api.open("metrics").then(async (response) => record(await response.text(), Date.now())),
      ]);
      return { ...status, queues: judged(queues, workers), letters };
    },
    view({ shards, processes, queues, letters }, query) {
      const alerts = warnings(shards, processes, queues);
      const name = (queue) => queue.name;
      return [
        heading(["Overview", !alerts.length && flag("good", "no warnings")]),
        h("div.reasons", alerts),
        runs.view(),
        h(
          "div.columns.three",
          CHARTS.map((each) => chart(each, points, pointedAt, onPoint)),
        ),
        letters.length > 0 &&
          panel("Newest dead letters", letterTable(letters), h("a", { href: link(["dead-letters"]) }, "All")),
        h(
          "div.columns",
          h(
            "div.stack",
            panel(
              "Queues",
              longTable(queues, QUEUE_COLUMNS, {
                query,
                key: name,
                text: name,
                none: "No tasks and no workers yet.",
              }),
              (queues.length >= FILTER_FROM_QUEUES || query.find) && findBox(query),
            ),
            panel(
              "Processes",
              table(processes, PROCESS_COLUMNS, { key: ({ node, pid }) => `${node} ${pid}`, none: "None." }),
            ),
          ),
          panel("Shards", table(shards, SHARD_COLUMNS, { key: ({ shard }) => shard })),
        ),
      ];
    },
  };
}

/** A queue is named by its task type, or by that and a worker group. The worst come first. */
function judged(queues, workers) {
  const types = [...new Set(workers.flatMap((worker) => worker.task_types))];
  const hasWorker = ({ name, served }) => served && types.some((type) => `${name}.`.startsWith(`${type}.`));
  return queues
    .map((queue) => ({ ...queue, isStuck: queue.waiting + queue.running > 0 && !hasWorker(queue) }))
    .sort((a, b) => b.isStuck - a.isStuck);
}

function warnings(shards, processes, queues) {
  const unowned = shards.filter(({ node }) => node === null);
  const lagging = shards.filter(({ lag }) => lag >= LAGGING);
  const silent = processes.filter(({ cpu_percent }) => cpu_percent === null);
  const stuck = queues.filter(({ isStuck }) => isStuck);
  const list = (items, name) => shorten(items.map(name).join(", "), 200);
  return [
    unowned.length &&
      callout("bad", `No orchestrator owns ${plural(unowned.length, "shard")}: their runs stand still.`),
    !processes.some(({ role }) => role === "timer") &&
      callout("bad", "No timer process is running: sleeps, retries and schedules stand still."),
    silent.length &&
      callout("bad", `No answer from ${list(silent, ({ role, node }) => `the ${role} on ${node}`)}.`),
    lagging.length &&
      callout("wait", `${count(LAGGING)} events or more are waiting on ${plural(lagging.length, "shard")}.`),
    stuck.length &&
      callout(
        "wait",
        `No worker is registered for ${list(stuck, (queue) => `${queue.name} (${plural(queue.waiting + queue.running, "task")})`)}.`,
      ),
  ].filter(Boolean);
}
