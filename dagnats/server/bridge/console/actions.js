// The buttons that change something. Each asks first, and none is shown to a token that may only read.

import { path, send, session } from "./lib/api.js";
import { ask } from "./lib/dialog.js";
import { h } from "./lib/dom.js";
import { go, link } from "./lib/links.js";
import { jsonBlock } from "./lib/widgets.js";

function button(label, question, kind) {
  const onclick = () => ask({ verb: label, ...question });
  return !session.readOnly && h("button", { key: label, class: kind, onclick }, label);
}

function show({ run_id }) {
  go(link(["runs", run_id]));
  return "Run started";
}

export function start(workflow) {
  const key = crypto.getRandomValues(new BigUint64Array(2)).join("-"); // a second try starts no second run
  return button("Start", {
    title: `Start ${workflow}`,
    text: "The run uses the latest definition.",
    fields: [{ name: "input", label: "Input", json: true }],
    async act({ input }) {
      const body = `{"workflow": ${JSON.stringify(workflow)}${input && `, "input": ${input}`}}`;
      // The header would take the place of the workflow's own key.
      const { idempotency_key } = await send("GET", path`workflows/${workflow}`);
      return show(await send("POST", "runs", { body, headers: idempotency_key ? {} : { "Idempotency-Key": key } }));
    },
  });
}

export function rerun({ run_id, workflow_id }) {
  return button("Run again", {
    title: `Run ${workflow_id} again`,
    text: "A new run starts from the beginning, with this run's input and the latest definition.",
    act: async () => show({ run_id: (await send("POST", path`runs/${run_id}/retry`)).new_run_id }),
  });
}

export function cancel({ run_id, workflow_id }) {
  return button("Cancel run", {
    title: `Cancel this run of ${workflow_id}`,
    text: `Run ${run_id} and its attached children stop, and nothing is undone. It cannot be resumed.`,
    danger: true,
    act: () => send("POST", path`runs/${run_id}/cancel`).then(() => "Run cancelled"),
  });
}

export function cancelFunction({ run_id, workflow_id }) {
  return button("Cancel run", {
    title: `Cancel this run of ${workflow_id}`,
    text: `The function of run ${run_id} is told to stop, and the run ends once it has cleaned up.`,
    danger: true,
    act: () => send("POST", path`runs/${run_id}/cancel`).then(() => "Cancellation requested"),
  });
}

export function forceCancel({ run_id, workflow_id }) {
  return button("Force cancel", {
    title: `End this run of ${workflow_id} now`,
    text: `Run ${run_id} ends without its function, which cleans nothing up.`,
    danger: true,
    act: () =>
      send("POST", path`runs/${run_id}/cancel`, { query: { force: true } }).then(() => "Run cancelled"),
  });
}

export function cancelAndUndo({ run_id, workflow_id }) {
  return button("Cancel and undo", {
    title: `Cancel this run of ${workflow_id}, and undo it`,
    text: `Run ${run_id} and its attached children let their running tasks end, and then compensate what they did.`,
    danger: true,
    act: () =>
      send("POST", path`runs/${run_id}/cancel`, { query: { compensate: true } }).then(
        () => "Compensation requested",
      ),
  });
}

export function pause({ run_id, workflow_id }) {
  return button("Pause", {
    title: `Pause this run of ${workflow_id}`,
    text: "Running tasks finish and timers go on. Nothing new starts, in attached children neither.",
    act: () => send("POST", path`runs/${run_id}/pause`).then(() => "Run paused"),
  });
}

export function unpause({ run_id, workflow_id }) {
  const question = {
    title: `Unpause this run of ${workflow_id}`,
    text: "The steps that are ready start now.",
    act: () => send("POST", path`runs/${run_id}/unpause`).then(() => "Run unpaused"),
  };
  return button("Unpause", question, "primary");
}

export function resume({ run_id, workflow_id }) {
  const question = {
    title: `Resume this run of ${workflow_id}`,
    text: "Its failed steps run again. Finished steps keep their outputs.",
    act: () => send("POST", path`runs/${run_id}/resume`).then(() => "Run resumed"),
  };
  return button("Resume", question, "primary");
}

export function signal({ run_id }) {
  return button("Signal", {
    title: "Send a signal",
    text: "Handlers of this run that wait for the name get the value, now or later.",
    verb: "Send",
    fields: [
      { name: "signal", label: "Name" },
      { name: "body", label: "Value", json: true },
    ],
    act: ({ signal, body }) =>
      send("POST", path`runs/${run_id}/signal/${signal}`, { body: body || "null" }).then(() => "Signal sent"),
  });
}

export function message({ run_id }) {
  const question = {
    title: "Send a message",
    text: "The function receives it on this topic, now or later.",
    verb: "Send",
    fields: [
      { name: "topic", label: "Topic" },
      { name: "body", label: "Value", json: true },
    ],
    act: ({ topic, body }) =>
      send("POST", path`runs/${run_id}/messages/${topic}`, { body: body || "null" }).then(
        () => "Message sent",
      ),
  };
  return button("Message", question);
}

export function decide({ run_id, step_id, description, input, input_bytes }) {
  const question = (verb, label, done) => ({
    title: `${verb} ${step_id}`,
    text: `${description ? `${description} · ` : ""}Run ${run_id}`,
    shown: jsonBlock("To decide", input, input_bytes),
    fields: [{ name: "body", label, json: true }],
    act: ({ body }) =>
      send("POST", path`approvals/${run_id}/${step_id}`, {
        body,
        query: { action: verb.toLowerCase() },
      }).then(() => done),
  });
  return [
    button("Approve", question("Approve", "Output", "Step approved"), "primary"),
    button("Reject", { ...question("Reject", "Reason", "Step rejected"), danger: true }),
  ];
}

export function replay({ sequence, run_id, step_id }) {
  return button("Replay", {
    title: `Replay ${step_id}`,
    text: `Run ${run_id} resumes at its failed steps. The letter stays in the list.`,
    act: () => send("POST", path`dead-letters/${sequence}/replay`).then(() => "Run resumed"),
  });
}

export function toggle({ id, enabled }) {
  const verb = enabled ? "Disable" : "Enable";
  const body = JSON.stringify({ enabled: !enabled });
  return button(verb, {
    title: `${verb} ${id}`,
    text: enabled ? "It starts no runs until it is enabled again." : "It starts runs from now on.",
    act: () => send("PATCH", path`triggers/${id}`, { body }).then(() => `Trigger ${verb.toLowerCase()}d`),
  });
}

export function fire({ id, workflow_id }) {
  return button("Fire", {
    title: `Fire ${id}`,
    text: `A run of ${workflow_id} starts now.`,
    fields: [{ name: "body", label: "Data", json: true }],
    act: async ({ body }) => show(await send("POST", path`triggers/${id}/fire`, { body })),
  });
}
