// One run, now or as it was at the event in the query's `at`.

import * as actions from "../actions.js";
import { path } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { duration, instant, localTime, shorten, withLocalTimes } from "../lib/format.js";
import { amended, link } from "../lib/links.js";
import * as ui from "../lib/widgets.js";
import { messageList, messagesOf, newestMessages, stepCounts } from "./function.js";
import { graph, isFunction } from "./graph.js";
import { Log } from "./log.js";
import { PublishedLogs } from "./published-logs.js";
import { ATTEMPTS_SHOWN, stepOf, stepPanel } from "./step.js";
import { Streamed } from "./streamed.js";
import { attemptsOf, timeline } from "./timeline.js";

const REASONS_SHOWN = 3;
const FILTER_FROM_STEPS = 15;
const OUTLINE_MS = 15_000;

export function run({ id, signal, redraw }) {
  const log = new Log(id);
  const streamed = new Streamed(id, signal, redraw);
  const logs = new PublishedLogs(id, signal, redraw);
  const [present, past, payloads, details] = [cache(), cache(), cache(), cache()];
  let isResolved = false;
  let refreshesSinceEnd = 0;

  addEventListener("hashchange", revealStep, { signal });

  async function loadDetail(api, run, stepId, at) {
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
      // An outline may have thousands of steps, so it is read when the log has grown, and otherwise seldom.
      if (isResolved) await log.catchUp(api);
      const version = log.isFull ? Date.now() : `${log.events.length} ${Math.floor(Date.now() / OUTLINE_MS)}`;
      const latest = await present(version, () => api.get(where));
      if (latest.run_id !== id) {
        location.replace(link(["runs", latest.run_id], query)); // the address held only the start of the id
        return null;
      }
      refreshesSinceEnd = latest.completed_at ? refreshesSinceEnd + 1 : 0;
      if (!signal.aborted) streamed.listen(!latest.completed_at);
      const [run] = await Promise.all([
        at ? past(at, () => api.get(where, { at })) : latest,
        (log.events.at(-1)?.seq ?? 0) < latest.seq && log.catchUp(api),
      ]);
      isResolved = true;
      const stepId = selected(run, log, query);
      const events = stepId ? log.ofStep(stepId, at) : [];
      logs.refresh(stepId, stepOf(run, stepId), stepId ? log.ofStep(stepId) : []);
      await log.fill(api, [
        log.events[log.position(at)],
        ...events.filter(({ type }) => type.endsWith(".failed")).slice(-ATTEMPTS_SHOWN),
        ...newestMessages(messagesOf(run, log)),
      ]);
      // Only a function's state changes while its run goes on.
      const moment = isFunction(latest) ? at : undefined;
      const key = `${latest.status} ${moment || log.stateSeq}`;
      const ends = await payloads(key, () => api.get(where, { payloads: true, at: moment }));
      return { latest, run, ends, at: Number(at) || 0, detail: await loadDetail(api, run, stepId, at) };
    },
    view({ latest, run, ends, at, detail }, query) {
      const moment = at ? log.events[log.position(at)].timestamp : run.completed_at;
      const now = moment ? instant(moment) : Date.now();
      const stepId = selected(run, log, query);
      const step = stepOf(run, stepId);
      const logsOf = (hint) => logs.view(stepId, at && now, hint);
      const eventsOf = (stepId) => log.ofStep(stepId, at);
      const drawing = isFunction(run)
        ? stepCounts(run, log.restarts(at))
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
              timeline(run, eventsOf, now, { ...query, step: stepId }),
              (run.steps.length >= FILTER_FROM_STEPS || query.find) && ui.findBox(query),
            ),
            ui.panel("Events", log.excerpt(at, run.steps)),
          ),
          step
            ? stepPanel({
                run,
                step,
                id: stepId,
                detail: detail?.id === stepId ? detail : null,
                events: eventsOf(stepId),
                attempts: attemptsOf(step, eventsOf(stepId), now),
                streamed: streamed.texts.get(stepId),
                logs: logsOf,
                at,
              })
            : wholeRun(run, ends, streamed, messagesOf(run, log), logsOf()),
        ),
      ];
    },
  };
}

/** The step in the address. A run that has failed opens at the step, or the map's item, that is to blame. */
function selected(run, log, { step, whole }) {
  if (step || whole || !run.error || !run.completed_at) return step;
  const failed = run.steps.filter(({ status }) => status === "failed");
  const cause = failed.find(({ id }) => run.error.startsWith(`step ${id} failed`)) ?? failed[0];
  if (isFunction(run) && run.steps[0].status !== "failed") return undefined; // it caught those failures
  if (!cause?.items?.failed) return cause?.id;
  const isItemFailure = ({ timestamp, type, step_id }) =>
    timestamp <= cause.completed_at && type.endsWith(".failed") && step_id?.startsWith(`${cause.id}.map.`);
  return log.events.findLast(isItemFailure)?.step_id ?? cause.id;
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
    Labels: ui.labelLinks(run.labels),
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

function wholeRun(run, { input, output, state, input_bytes, output_bytes }, streamed, messages, logs) {
  const [stepId, text] = [...streamed.texts].at(-1) ?? [];
  return ui.panel(
    "Run",
    h(
      "div.body",
      run.error && ui.textBlock("Error", run.error, "bad"),
      text && ui.textBlock(`Streamed by ${stepId}`, text, "tail"),
      ui.jsonBlock("State", state),
      messageList(messages, run.unread),
      ui.jsonBlock("Input", input, input_bytes),
      run.status === "completed" && ui.jsonBlock("Output", output, output_bytes, path`runs/${run.run_id}/output`),
      logs,
      ui.muted("Select a step to see its input, output and attempts."),
    ),
  );
}
