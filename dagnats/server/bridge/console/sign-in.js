// Asking for the token.

import { session } from "./lib/api.js";
import { h } from "./lib/dom.js";

export function signIn(onGiven) {
  function onsubmit(event) {
    event.preventDefault();
    const { token, remember } = event.target.elements;
    session.keep(token.value.trim(), remember.checked);
    onGiven();
  }

  return h(
    "main.sign-in",
    h(
      "form.panel",
      { onsubmit },
      h("h1.brand", h("img", { src: "icon.svg", alt: "" }), "DagNats"),
      h(
        "p.muted",
        "Give this server's DAGNATS_API_TOKEN, or its DAGNATS_READ_TOKEN to look without changing.",
      ),
      h(
        "label.field",
        "Token",
        h("input", {
          type: "password",
          name: "token",
          required: true,
          autofocus: true,
          autocomplete: "current-password",
          pattern: "[ -~]+",
          title: "A token holds only ASCII characters.",
        }),
      ),
      h("label", h("input", { type: "checkbox", name: "remember" }), " Remember it in this browser"),
      session.token && h("p.callout.bad", { role: "alert" }, "The server did not accept that token."),
      h("button.primary", "Sign in"),
    ),
  );
}
