// Workflows, and one workflow with its graph, newest runs and triggers.

import { start } from "../actions.js";
import { path } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count } from "../lib/format.js";
import { link } from "../lib/links.js";
import { withSources } from "../lib/sources.js";
import { empty, findBox, flag, heading, jsonBlock, longTable, panel, workflowLink } from "../lib/widgets.js";
import { graph, isFunction } from "../run/graph.js";
import { runTable } from "./runs.js";
import { triggerTable } from "./triggers.js";

const TASKS_SHOWN = 6;

export function workflows() {
  return {
    title: "Workflows",
    pause: () => 10_000,
    async load(api) {
      const [definitions, workers] = await Promise.all([api.get("workflows"), api.get("workers")]);
      return { definitions, served: new Set(workers.flatMap((worker) => worker.task_types)) };
    },
    view({ definitions, served }, query) {
      const columns = [
        ["Workflow", ({ name }) => workflowLink(name), "wrap"],
        ["Version", ({ version }) => version, "minor wrap"],
        ["Steps", (each) => (isFunction(each) ? "function" : count(each.steps.length)), "number minor"],
        ["Tasks without a worker", ({ steps }) => unserved(steps, served), "wrap"],
        ["Actions", ({ name }) => h("div.controls", runsLink(name, "Runs"), start(name)), "actions"],
      ];
      const name = (definition) => definition.name;
      const none = ["No workflows yet. Register one with ", h("code", "dagnats workflow register FILE"), "."];
      return [
        heading("Workflows", findBox(query)),
        h("section.panel", longTable(definitions, columns, { query, key: name, text: name, none })),
      ];
    },
  };
}

export function workflow({ id }) {
  return {
    title: id,
    pause: () => 5000,
    async load(api, { revision }) {
      const [definition, runs, triggers] = await Promise.all([
        api.get(path`workflows/${id}`, { revision }),
        api.get("runs", { workflow: id, view: "summary", limit: 10 }),
        api.get("triggers", { workflow: id }),
      ]);
      return { definition, runs, triggers };
    },
    view: ({ definition, runs, triggers }, query) => [
      heading(id, query.revision && flag("idle", `revision ${query.revision.slice(0, 12)}`), start(id)),
      panel(
        "Graph",
        isFunction(definition)
          ? empty("It is a function, so each run makes its own steps.")
          : (graph(withSources(definition.steps)) ?? empty("It has too many steps to draw.")),
      ),
      panel("Newest runs", runTable(runs, "It has no runs yet."), runsLink(id, "All runs")),
      triggers.length > 0 && panel("Triggers", triggerTable(triggers, {})),
      h("section.panel.body", jsonBlock("Definition", definition)),
    ],
  };
}

function runsLink(workflow, label) {
  return h("a.button", { href: link(["runs"], { workflow }) }, label);
}

function unserved(steps, served) {
  const tasks = [...new Set(steps.map(({ task }) => task))].filter((task) => task && !served.has(task));
  const more = tasks.length - TASKS_SHOWN;
  return h(
    "div.tags",
    tasks.slice(0, TASKS_SHOWN).map((task) => flag("wait", task)),
    more > 0 && `and ${more} more`,
  );
}
