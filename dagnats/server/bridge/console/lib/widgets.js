// The parts that pages are made of.

import { request } from "./api.js";
import { announce } from "./dialog.js";
import { h } from "./dom.js";
import { bytes, count, localTime, relative, words } from "./format.js";
import { amend, amended, link } from "./links.js";

const PAGE_ROWS = 100;
const MOST_CHARACTERS = 50_000;

// Each tone has a mark too, so that colour is never the only sign.
const TONES = {
  completed: ["good", "✓"],
  recovered: ["good", "↺"],
  enabled: ["good", "✓"],
  running: ["busy", "●"],
  queued: ["wait", "○"],
  waiting: ["wait", "◔"],
  compensated: ["wait", "↺"],
  failed: ["bad", "✕"],
  compensate_failed: ["bad", "✕"],
  cancelled: ["idle", "⊘"],
  skipped: ["idle", "»"],
};

export const tone = (status) => TONES[status]?.[0] ?? "idle";
export const mark = (status) => TONES[status]?.[1] ?? "·";

export function badge(status) {
  return h(
    "span.badge",
    { class: tone(status) },
    h("span", { "aria-hidden": "true" }, mark(status)),
    words(status),
  );
}

export const flag = (kind, text) => h("span.badge", { class: kind }, text);
export const muted = (...content) => h("span.muted", content);
export const empty = (...content) => h("p.empty", content);
export const callout = (kind, ...content) => h("p.callout", { class: kind }, content);
export const time = (text) => h("time", { datetime: text, title: localTime(text) }, relative(text));
export const workflowLink = (name) => h("a", { href: link(["workflows", name]) }, name);

export function runLink(id, query) {
  return h(
    "a.id",
    { href: link(["runs", id], query), title: id },
    /^[0-9a-f]{32}$/.test(id) ? id.slice(0, 12) : id,
  );
}

/** `addressOf` gets a label as the API's filter takes it. */
export function labelLinks(labels = {}, addressOf = (label) => link(["runs"], { label })) {
  const links = Object.entries(labels).map(([key, value]) =>
    h("a.badge.idle", { href: addressOf(`${key}:${value}`) }, `${key}: ${value}`),
  );
  return links.length > 0 && h("div.tags", links);
}

export function heading(title, ...aside) {
  return h("div.heading", h("h1", title), h("div.controls", aside));
}

export function panel(title, content, aside) {
  return h(
    "section.panel",
    { key: title, "aria-label": title },
    h("header", h("h2", title), h("div.controls", aside)),
    content,
  );
}

/** Pairs of a name and a value. Those without a value are left out. */
export function facts(pairs) {
  const given = Object.entries(pairs).filter(([, value]) => value);
  return h(
    "dl.facts",
    given.map(([name, value]) => h("div", { key: name }, h("dt", name), h("dd", value))),
  );
}

/** A column is `[title, cell, classes]`. The class `minor` hides it on a phone. */
export function table(rows, columns, { key, none, current }) {
  if (!rows.length) return empty(none);
  const head = columns.map(([title, , kind]) => h("th", { scope: "col", class: kind }, title));
  const body = rows.map((row) =>
    h(
      "tr",
      { key: key(row), "aria-current": current?.(row) ? "true" : null },
      columns.map(([, cell, kind]) => h("td", { class: kind }, [cell(row)])),
    ),
  );
  return h("div.scroll", h("table", h("thead", h("tr", head)), h("tbody", body)));
}

/** A table of rows that are all in hand, narrowed by the query's `find` and cut by its `page`. */
export function longTable(rows, columns, { query, text, size = PAGE_ROWS, ...options }) {
  const wanted = (query.find ?? "").toLowerCase();
  const found = rows.filter((row) => text(row).toLowerCase().includes(wanted));
  const pages = Math.ceil(found.length / size);
  const page = Math.max(1, Math.min(parseInt(query.page) || 1, pages));
  const shown = found.slice((page - 1) * size, page * size);
  return [
    table(shown, columns, rows.length ? { ...options, none: "Nothing matches the filter." } : options),
    pages > 1 &&
      pager(`Page ${page} of ${count(pages)}`, {
        First: page > 1 && amended({ page: "" }),
        Previous: page > 1 && amended({ page: page - 1 }),
        Next: page < pages && amended({ page: page + 1 }),
        Last: page < pages && amended({ page: pages }),
      }),
  ];
}

export function findBox(query) {
  return h("input", {
    type: "search",
    "aria-label": "Filter",
    placeholder: "Filter",
    // Not while it is typed in, since the address lags behind.
    value: document.activeElement?.type === "search" ? document.activeElement.value : (query.find ?? ""),
    oninput: ({ target }) => amend({ find: target.value, page: "" }),
  });
}

export function pager(summary, addresses) {
  const links = Object.entries(addresses).map(([label, href]) =>
    h("a.button", href ? { href } : { role: "link", "aria-disabled": "true" }, label),
  );
  return h("div.pager", muted(summary), h("div.controls", links));
}

export function textBlock(label, text, kind) {
  const isCut = text.length > MOST_CHARACTERS;
  return h(
    "figure.block",
    { key: label, class: kind, "aria-label": label },
    h(
      "figcaption",
      label,
      isCut && h("button.plain", { onclick: () => save(`${label}.txt`, new Blob([text])) }, "Cut short: download all"),
    ),
    h("pre", { tabindex: 0 }, text.slice(0, MOST_CHARACTERS)),
  );
}

const formatted = new WeakMap();

/** Nothing if the value is absent. A large one has only its `size`, and maybe a route that gives it. */
export function jsonBlock(label, value, size, where, query) {
  if (size) return largeBlock(label, size, where, query);
  if (value === undefined) return null;
  if (value === null || typeof value !== "object") return textBlock(label, JSON.stringify(value));
  if (!formatted.has(value)) formatted.set(value, JSON.stringify(value, null, 2));
  return textBlock(label, formatted.get(value));
}

function largeBlock(label, size, where, query) {
  async function onclick() {
    announce(`Downloading ${bytes(size)}…`);
    try {
      save(`${label}.json`, await (await request("GET", where, { query })).blob());
    } catch (error) {
      announce(`Cannot download: ${error.message}`);
    }
  }

  return h(
    "figure.block",
    { key: label, "aria-label": label },
    h("figcaption", label, where && h("button.plain", { onclick }, "Download")),
    h("pre.muted", `${bytes(size)}, too large to show`),
  );
}

function save(name, blob) {
  const href = URL.createObjectURL(blob);
  Object.assign(document.createElement("a"), { href, download: name.toLowerCase() }).click();
  URL.revokeObjectURL(href);
}
