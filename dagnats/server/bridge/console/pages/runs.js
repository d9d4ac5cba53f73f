// Finding runs.

import { reader } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { elapsed, localTime, plural, words } from "../lib/format.js";
import { amended, go, link } from "../lib/links.js";
import { badge, heading, pager, runLink, table, time, workflowLink } from "../lib/widgets.js";

const PAGE_ROWS = 50;
const STATUSES = [
  "pending",
  "running",
  "completed",
  "failed",
  "cancelled",
  "compensated",
  "compensate_failed",
];
const AGES = { "15m": "Last 15 minutes", "1h": "Last hour", "24h": "Last 24 hours", "168h": "Last 7 days" };

export function runs({ signal, redraw }) {
  const newer = new Map(); // a page's cursor: that of the page before it
  const counts = new Map(); // a filter: what is known of its count
  let names;

  async function count(filter) {
    const key = JSON.stringify(filter);
    counts.set(key, "Counting…");
    redraw();
    const answer = reader(signal).get("runs/count", filter);
    counts.set(
      key,
      await answer.then(
        ({ count }) => plural(count, "run"),
        (error) => error.message,
      ),
    );
    redraw();
  }

  return {
    title: "Runs",
    pause: (_, query) => (query.cursor ? Infinity : 2000), // older pages cost more, and hardly change
    async load(api, query) {
      names ??= (await api.get("workflows")).map(({ name }) => name);
      const cursor = query.cursor ?? "";
      const response = await api.open("runs", {
        ...filterOf(query),
        cursor,
        view: "summary",
        limit: PAGE_ROWS,
      });
      const next = response.headers.get("X-Next-Cursor");
      newer.set(next, cursor);
      return { rows: await response.json(), next, of: JSON.stringify(query) };
    },
    view({ rows, next, of }, query) {
      const filter = filterOf(query);
      const isStale = of !== JSON.stringify(query);
      const none = Object.values(filter).some(Boolean)
        ? "No run matches."
        : "No runs yet. Start one from Workflows.";
      // Counting reads every run, so it is done only when asked for.
      const counted = counts.get(JSON.stringify(filter)) ?? "Count all";
      return [
        heading("Runs", opener()),
        h(
          "section.panel",
          { "aria-busy": String(isStale) },
          h("header", filters(query, names)),
          runTable(rows, none),
          (rows.length > 0 || query.cursor) &&
            pager(h("button.plain", { onclick: () => count(filter) }, counted), {
              Newest: query.cursor && amended({ cursor: "" }),
              Newer: query.cursor && newer.has(query.cursor) && amended({ cursor: newer.get(query.cursor) }),
              Older: next && !isStale && amended({ cursor: next }),
            }),
        ),
      ];
    },
  };
}

export function runTable(rows, none) {
  const columns = [
    ["Run", (run) => [runLink(run.run_id), h("span.phone.muted", time(run.created_at))]],
    ["Workflow", (run) => workflowLink(run.workflow_id), "wrap"],
    ["Status", (run) => badge(run.status)],
    ["Started", (run) => localTime(run.created_at), "minor"],
    ["Duration", (run) => elapsed(run.created_at, run.completed_at), "number minor"],
  ];
  return table(rows, columns, { key: (run) => run.run_id, none });
}

function filterOf({ workflow, status, after, before }) {
  return { workflow, status, after, before };
}

function filters(query, names) {
  function choice(name, label, any, options) {
    const value = query[name] ?? "";
    const all = new Map([["", any], ...options]);
    if (!all.has(value)) all.set(value, value);
    return h(
      "select",
      {
        "aria-label": label,
        value,
        onchange: ({ target }) => go(amended({ [name]: target.value, cursor: "" })),
      },
      [...all].map(([value, text]) => h("option", { key: value, value }, text)),
    );
  }

  const until = h("input", {
    type: "datetime-local",
    value: Date.parse(query.before) ? localTime(query.before).replace(" ", "T") : "",
    onchange: ({ target: { value } }) =>
      go(amended({ before: value && new Date(value).toJSON(), cursor: "" })),
  });
  return h(
    "div.controls.filters",
    choice(
      "workflow",
      "Workflow",
      "Any workflow",
      names.map((name) => [name, name]),
    ),
    choice(
      "status",
      "Status",
      "Any status",
      STATUSES.map((status) => [status, words(status)]),
    ),
    choice("after", "Age", "Any age", Object.entries(AGES)),
    h("label.muted", "Started before ", until),
  );
}

function opener() {
  function onsubmit(event) {
    event.preventDefault();
    go(link(["runs", event.target.elements.run.value.trim()]));
  }

  return h(
    "form.controls",
    { onsubmit },
    h("input", {
      name: "run",
      "aria-label": "Run id",
      placeholder: "Run id",
      required: true,
      autocomplete: "off",
    }),
    h("button", "Open"),
  );
}
