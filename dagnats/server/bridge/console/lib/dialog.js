// Asking before anything is changed, and saying what came of it.

import { h, render } from "./dom.js";

const NOTICE_MS = 5000;
const dialog = document.getElementById("dialog");
const notice = document.getElementById("notice");
let noticeTimer;

/**
 * `act` gets the fields' text by name, and gives the notice to show. If it throws, the dialog stays open
 * with the cause and with what was typed. Success is announced to the window as the event `acted`.
 */
export function ask({ title, text, verb, danger, shown, fields = [], act }) {
  let isBusy = false;

  async function submit(event) {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    draw();
    let problem;
    try {
      announce(await act(readFields(event.target, fields)));
      dialog.close();
      dispatchEvent(new Event("acted"));
    } catch (error) {
      problem = error.message;
    }
    isBusy = false;
    draw(problem);
  }

  function draw(problem) {
    render(
      dialog,
      h(
        "form",
        { onsubmit: submit },
        h("h2", { id: "dialog-title" }, title),
        h("p.muted", text),
        shown,
        fields.map(field),
        problem && h("p.callout.bad", { role: "alert" }, problem),
        h(
          "div.controls",
          h("button", { type: "button", disabled: isBusy, onclick: () => dialog.close() }, "Close"),
          h("button", { class: danger ? "danger" : "primary", "aria-disabled": String(isBusy) }, verb),
        ),
      ),
    );
  }

  dialog.oncancel = () => !isBusy; // false keeps it open
  render(dialog, null);
  draw();
  dialog.showModal();
}

function field({ name, label, json }) {
  const common = { name, spellcheck: "false", autocomplete: "off", autocapitalize: "off" };
  const input = json ? h("textarea", { ...common, rows: 7 }) : h("input", { ...common, required: true });
  return h("label.field", json ? `${label} (JSON, optional)` : label, input);
}

/** JSON is checked but stays text, so that it is sent exactly as it was typed. */
function readFields(form, fields) {
  const values = {};
  for (const { name, label, json } of fields) {
    values[name] = form.elements[name].value.trim();
    try {
      if (json && values[name]) JSON.parse(values[name]);
    } catch (error) {
      throw new Error(`${label} is not JSON: ${error.message}`);
    }
  }
  return values;
}

export function announce(text) {
  notice.textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => notice.replaceChildren(), NOTICE_MS);
}
