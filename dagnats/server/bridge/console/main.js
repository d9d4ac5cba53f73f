// Shows the page that the address names, and keeps it fresh.
//
// A page is made by a function of `{id, signal, redraw}`, and has `title`, `load(api, query)`,
// `view(data, query)` and, unless the default suits it, `pause(data, query)`: milliseconds between loads.

import { frame } from "./frame.js";
import { reader, session } from "./lib/api.js";
import { render } from "./lib/dom.js";
import { localTime } from "./lib/format.js";
import { here } from "./lib/links.js";
import { callout, empty, heading } from "./lib/widgets.js";
import { overview } from "./overview/page.js";
import { approvals } from "./pages/approvals.js";
import { deadLetter, deadLetters } from "./pages/dead-letters.js";
import { runs } from "./pages/runs.js";
import { trigger, triggers } from "./pages/triggers.js";
import { workers } from "./pages/workers.js";
import { workflow, workflows } from "./pages/workflows.js";
import { run } from "./run/page.js";
import { signIn } from "./sign-in.js";

const SECTIONS = new Map([
  ["", { label: "Overview", list: overview }],
  ["runs", { label: "Runs", list: runs, one: run }],
  ["workflows", { label: "Workflows", list: workflows, one: workflow }],
  ["triggers", { label: "Triggers", list: triggers, one: trigger }],
  ["workers", { label: "Workers", list: workers }],
  ["approvals", { label: "Approvals", list: approvals }],
  ["dead-letters", { label: "Dead letters", list: deadLetters, one: deadLetter }],
]);
const PAUSE_MS = 3000;
const PAUSE_PER_LOAD = 3; // a slow server is asked less often

const app = document.getElementById("app");
let shown; // {where, page, leaving, data, loadedAt, problem}
let loading, timer, drawing;
let knowsAccess = false;

function missing() {
  return {
    title: "No such page",
    load: () => ({}),
    view: () => [heading("No such page"), empty("Check the address.")],
  };
}

function navigate() {
  const { segments } = here();
  const [name, id] = segments;
  const where = segments.join("/");
  if (shown?.where !== where) {
    const isFirst = !shown;
    shown?.leaving.abort();
    const leaving = new AbortController();
    const make = SECTIONS.get(name)?.[id ? "one" : "list"] ?? missing;
    shown = { where, name, leaving, page: make({ id, signal: leaving.signal, redraw }) };
    document.title = `${shown.page.title} · DagNats`;
    draw();
    if (!isFirst) document.querySelector("main")?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  draw();
  refresh();
}

async function refresh() {
  clearTimeout(timer);
  loading?.abort();
  const { signal } = (loading = new AbortController());
  const [mine, api, began, { query }] = [shown, reader(signal), Date.now(), here()];
  let outcome;
  try {
    if (!knowsAccess) session.readOnly = (await api.get("access")).read_only;
    knowsAccess = true;
    outcome = { data: await mine.page.load(api, query), loadedAt: Date.now(), problem: null };
  } catch (problem) {
    outcome = { problem };
  }
  if (signal.aborted) return;
  Object.assign(mine, outcome);
  draw();
  if (mine.problem?.status === 401) return;
  const pause = (mine.data && mine.page.pause?.(mine.data, query)) ?? PAUSE_MS;
  const wait = mine.problem ? PAUSE_MS : Math.max(pause, PAUSE_PER_LOAD * (Date.now() - began));
  if (wait < Infinity) timer = setTimeout(() => document.hidden || refresh(), wait);
}

function redraw() {
  drawing ??= requestAnimationFrame(() => {
    drawing = null;
    draw();
  });
}

function draw() {
  const { where, name, page, data, problem, loadedAt } = shown;
  if (problem?.status === 401) return render(app, signIn(startOver));
  const content = data ? page.view(data, here().query) : [heading(page.title), !problem && empty("Loading…")];
  const age = data && ` What you see is from ${localTime(loadedAt)}.`;
  const alarm = problem && callout("bad", `Cannot load: ${problem.message.replace(/\.$/, "")}.`, age);
  render(app, frame({ sections: SECTIONS, name, where, alarm, content, isKnown: knowsAccess }));
}

function startOver() {
  knowsAccess = false;
  refresh();
}

addEventListener("hashchange", navigate);
addEventListener("acted", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
navigate();
