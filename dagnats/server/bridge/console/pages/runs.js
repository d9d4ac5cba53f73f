// Finding runs.

import { Background } from "../lib/background.js";
import { h } from "../lib/dom.js";
import { elapsed, localTime, plural, words } from "../lib/format.js";
import { amended, go, link } from "../lib/links.js";
import { badge, heading, labelLinks, pager, runLink, table, time, workflowLink } from "../lib/widgets.js";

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
export const FAILED = "failed,compensated,compensate_failed";
export const OPEN = "pending,running";
const COUNT_MS = 4000;
const AGES = { "15m": "Last 15 minutes", "1h": "Last hour", "24h": "Last 24 hours", "168h": "Last 7 days" };

export function runs({ signal, redraw }) {
  const newer = new Map(); // a page's cursor: that of the page before it
  const total = new Background(signal, redraw); // without an index, counting reads every run
  let names;

  return {
    title: "Runs",
    pause: (_, query) => (query.cursor ? Infinity : 2000), // older pages cost more, and hardly change
    async load(api, query) {
      names ??= (await api.get("workflows")).map(({ name }) => name);
      const cursor = query.cursor ?? "";
      const filter = filterOf(query);
      total.refresh(JSON.stringify(filter), COUNT_MS, (api) => api.get("runs/count", filter));
      const response = await api.open("runs", { ...filter, cursor, view: "summary", limit: PAGE_ROWS });
      const next = response.headers.get("X-Next-Cursor");
      newer.set(next, cursor);
      return { rows: await response.json(), next, of: JSON.stringify(query) };
    },
    view({ rows, next, of }, query) {
      const filter = filterOf(query);
      const isStale = of !== JSON.stringify(query);
      const none = Object.values(filter).flat().some(Boolean)
        ? "No run matches."
        : "No runs yet. Start one from Workflows.";
      const { value, problem } = total.get(JSON.stringify(filter));
      const counted = problem?.message ?? (value ? plural(value.count, "run") : "Counting…");
      return [
        heading("Runs", opener()),
        h(
          "section.panel",
          { "aria-busy": String(isStale) },
          h("header", filters(query, names), labelFilter(query)),
          runTable(rows, none, (label) => withLabel(query, label)),
          (rows.length > 0 || query.cursor) &&
            pager(counted, {
              Newest: query.cursor && amended({ cursor: "" }),
              Newer: query.cursor && newer.has(query.cursor) && amended({ cursor: newer.get(query.cursor) }),
              Older: next && !isStale && amended({ cursor: next }),
            }),
        ),
      ];
    },
  };
}

export function runTable(rows, none, addressOfLabel) {
  const labels = ["Labels", (run) => labelLinks(run.labels, addressOfLabel), "wrap"];
  const columns = [
    ["Run", (run) => [runLink(run.run_id), h("span.phone.muted", time(run.created_at))]],
    ["Workflow", (run) => workflowLink(run.workflow_id), "wrap"],
    ["Status", (run) => badge(run.status)],
    ...(rows.some((run) => run.labels) ? [labels] : []),
    ["Started", (run) => localTime(run.created_at), "minor"],
    ["Duration", (run) => elapsed(run.created_at, run.completed_at), "number minor"],
  ];
  return table(rows, columns, { key: (run) => run.run_id, none });
}

function filterOf({ workflow, status, after, before, label }) {
  return { workflow, status, after, before, label };
}

/** A run has one value for a key, so a new value replaces the old. */
function withLabel(query, label) {
  const key = (pair) => pair.split(":")[0];
  return amended({ label: [...query.label.filter((old) => key(old) !== key(label)), label], cursor: "" });
}

function labelFilter(query) {
  function onsubmit(event) {
    event.preventDefault();
    go(withLabel(query, event.target.elements.label.value.trim().replace(/\s*[:=]\s*/, ":")));
    event.target.reset();
  }

  const chosen = query.label.map((label) => {
    const href = amended({ label: query.label.filter((other) => other !== label), cursor: "" });
    return h("a.badge.busy", { href, "aria-label": `Remove ${label}` }, `${label.replace(":", ": ")} ✕`);
  });
  return h(
    "form.controls",
    { onsubmit },
    h("input", {
      name: "label",
      "aria-label": "Label",
      placeholder: "Label, as key:value",
      pattern: String.raw`\s*[\w.\-]+\s*[:=].*`,
      title: "key:value",
      required: true,
      autocomplete: "off",
    }),
    h("button", "Add"),
    chosen,
  );
}

const isTime = (text) => text?.[4] === "-" && !isNaN(Date.parse(text));

function filters(query, names) {
  function choice(name, label, any, options) {
    const value = query[name] ?? "";
    const all = new Map([["", any], ...options]);
    if (!all.has(value)) all.set(value, isTime(value) ? "From a time" : value);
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

  const bound = (name) =>
    h("input", {
      type: "datetime-local",
      value: isTime(query[name]) ? localTime(query[name]).replace(" ", "T") : "",
      onchange: ({ target: { value } }) =>
        go(amended({ [name]: value && new Date(value).toJSON(), cursor: "" })),
    });
  return h(
    "div.controls.filters",
    choice(
      "workflow",
      "Workflow",
      "Any workflow",
      names.map((name) => [name, name]),
    ),
    choice("status", "Status", "Any status", [
      ...STATUSES.map((status) => [status, words(status)]),
      [OPEN, "open"],
      [FAILED, "failed, undone or not"],
    ]),
    choice("after", "Age", "Any age", Object.entries(AGES)),
    h("label.muted", "Started after ", bound("after")),
    h("label.muted", "Started before ", bound("before")),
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
