// One run, now or as it was at the event in the query's `at`.

import * as actions from "../actions.js";
import { path } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, duration, instant, localTime, shorten, withLocalTimes } from "../lib/format.js";
import { amended, link } from "../lib/links.js";
import * as ui from "../lib/widgets.js";
import { graph, isFunction } from "./graph.js";
import { Log } from "./log.js";
import { stepOf, stepPanel } from "./step.js";
import { Streamed } from "./streamed.js";
import { attemptsOf, timeline } from "./timeline.js";

const REASONS_SHOWN = 3;
const FILTER_FROM_STEPS = 15;

export function run({ id, signal, redraw }) {
  const log = new Log(id);
  const streamed = new Streamed(id, signal, redraw);
  const [outlines, payloads, details] = [cache(), cache(), cache()];
  let refreshesSinceEnd = 0;

  addEventListener("hashchange", revealStep, { signal });

  async function loadDetail(api, run, { step: stepId, at }) {
    const step = stepOf(run, stepId);
    if (!step || (step.id !== stepId && !step.items)) return null;
    // Payloads may be large, so they are read again only when the step has changed.
    const key = JSON.stringify([stepId, at, step, log.ofStep(stepId).length]);
    return details(key, () => api.get(path`runs/${id}/steps/${stepId}`, { at }));
  }

  return {
    title: `Run ${id.slice(0, 12)}`,
    // The last notes reach the log just after a run ends; later, only a resume can change it.
    pause: ({ latest }) => (!latest.completed_at ? 500 : refreshesSinceEnd < 3 ? 1000 : 5000),
    async load(api, query) {
      const where = path`runs/${id}/outline`;
      const { at } = query;
      const latest = await api.get(where);
      if (latest.run_id !== id) {
        location.replace(link(["runs", latest.run_id], query)); // the address held only the start of the id
        return null;
      }
      refreshesSinceEnd = latest.completed_at ? refreshesSinceEnd + 1 : 0;
      if (!latest.completed_at && !signal.aborted) streamed.listen();
      const [run] = await Promise.all([
        at ? outlines(at, () => api.get(where, { at })) : latest,
        log.catchUp(api),
      ]);
      // Only a function's state changes while its run goes on.
      const moment = isFunction(latest) ? at : undefined;
      const key = `${latest.status} ${moment || log.stateSeq}`;
      const ends = await payloads(key, () => api.get(where, { payloads: true, at: moment }));
      return { latest, run, ends, at: Number(at) || 0, detail: await loadDetail(api, run, query) };
    },
    view({ latest, run, ends, at, detail }, query) {
      const moment = at ? log.events[log.position(at)].timestamp : run.completed_at;
      const now = moment ? instant(moment) : Date.now();
      const step = stepOf(run, query.step);
      const eventsOf = (stepId) => log.ofStep(stepId, at);
      const drawing = isFunction(run)
        ? h("div.body", ui.muted(functionNote(log.restarts(at))))
        : graph(run.steps, { selected: step?.id, addressOf: (step) => amended({ step }) });
      return [
        ui.heading(
          [ui.workflowLink(run.workflow_id), ui.badge(run.status), run.paused && ui.flag("wait", "paused")],
          !at && buttons(latest),
        ),
        summary(run, now),
        h("div.reasons", reasons(run)),
        h(
          "section.panel",
          { "aria-label": "Graph", class: at ? "past" : null },
          drawing ?? ui.empty("It has too many steps to draw. The timeline lists them all."),
          log.slider(Number(query.at) || 0),
        ),
        h(
          "div.columns.run",
          h(
            "div.stack",
            ui.panel(
              "Timeline",
              timeline(run, eventsOf, now, query),
              (run.steps.length >= FILTER_FROM_STEPS || query.find) && ui.findBox(query),
            ),
            ui.panel("Events", log.excerpt(at)),
          ),
          step
            ? stepPanel({
                run,
                step,
                id: query.step,
                detail: detail?.id === query.step ? detail : null,
                attempts: attemptsOf(step, eventsOf(query.step), now),
                streamed: streamed.texts.get(query.step),
                isPast: at > 0,
              })
            : wholeRun(run, ends, streamed),
        ),
      ];
    },
  };
}

/** In a single column, the step that was just selected may be out of sight. */
function revealStep({ oldURL, newURL }) {
  const [before, after] = [oldURL, newURL].map((url) =>
    new URLSearchParams(url.split("?").at(-1)).get("step"),
  );
  if (before !== after && matchMedia("(max-width: 1000px)").matches)
    document.querySelector(".detail")?.scrollIntoView();
}

/** Keeps the one newest answer. */
function cache() {
  let kept = {};
  return async (key, read) => {
    if (kept.key !== key) kept = { key, value: await read() };
    return kept.value;
  };
}

function buttons(run) {
  if (run.completed_at) return [run.resumable && actions.resume(run), actions.rerun(run)];
  const others = isFunction(run)
    ? [actions.message, actions.signal, actions.cancelFunction, actions.forceCancel]
    : [actions.signal, actions.cancel, actions.cancelAndUndo];
  return [run.paused ? actions.unpause : actions.pause, ...others].map((action) => action(run));
}

function functionNote(restarts) {
  if (!restarts) return "This run is a function's. The timeline lists its steps as it calls them.";
  const times = restarts === 1 ? "once" : `${count(restarts)} times`;
  return `Its function has restarted ${times}. Move the slider back to see the steps before that.`;
}

function summary(run, now) {
  const { revision } = run;
  return ui.facts({
    Run: h("span.id", run.run_id),
    Started: localTime(run.created_at),
    Duration: duration(now - instant(run.created_at)),
    Deadline: run.deadline && localTime(run.deadline),
    Revision:
      revision &&
      h("a.id", { href: link(["workflows", run.workflow_id], { revision }) }, revision.slice(0, 12)),
    Labels: Object.entries(run.labels ?? {})
      .map(([key, value]) => `${key}=${value}`)
      .join(", "),
    "Parent run": run.parent_run_id && ui.runLink(run.parent_run_id),
    Trace: run.trace_id && h("span.id", run.trace_id),
  });
}

/** Why the run has failed or is not moving, without a click. */
function reasons(run) {
  const waiting = run.steps.filter((step) => step.waiting);
  const more = waiting.length - REASONS_SHOWN;
  const lines = waiting
    .slice(0, REASONS_SHOWN)
    .map(({ id, waiting }) =>
      h("span.line", h("a", { href: amended({ step: id }) }, id), ` waits for ${withLocalTimes(waiting)}`),
    );
  return [
    run.error && ui.callout("bad", shorten(run.error, 400)),
    run.paused && ui.callout("wait", "The run is paused: running tasks finish, and nothing new starts."),
    run.waiting && ui.callout("wait", `The run waits for ${run.waiting}`),
    lines.length > 0 && ui.callout("idle", lines, more > 0 && ui.muted(`and ${more} more`)),
  ];
}

function wholeRun(run, { input, output, state, input_bytes, output_bytes }, streamed) {
  const [stepId, text] = [...streamed.texts].at(-1) ?? [];
  return ui.panel(
    "Run",
    h(
      "div.body",
      run.error && ui.textBlock("Error", run.error, "bad"),
      text && ui.textBlock(`Streamed by ${stepId}`, text, "tail"),
      ui.jsonBlock("State", state),
      ui.jsonBlock("Input", input, input_bytes),
      run.status === "completed" && ui.jsonBlock("Output", output, output_bytes),
      ui.muted("Select a step to see its input, output and attempts."),
    ),
  );
}
