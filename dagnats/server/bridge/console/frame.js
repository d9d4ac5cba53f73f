// What surrounds every page: navigation, the theme, and signing out.

import { session } from "./lib/api.js";
import { h } from "./lib/dom.js";
import { link } from "./lib/links.js";
import { flag } from "./lib/widgets.js";

const THEME = "dagnats.theme";
const root = document.documentElement;
root.dataset.theme = localStorage.getItem(THEME) ?? "auto";

export function frame({ sections, name, where, alarm, content, isKnown }) {
  const links = [...sections].map(([key, { label }]) =>
    h("a", { href: link([key]), "aria-current": key === name ? "page" : null }, label),
  );
  return [
    h("button.skip", { onclick: () => document.querySelector("main").focus() }, "Skip to content"),
    h(
      "header.top",
      h("a.brand", { href: link([]) }, h("img", { src: "icon.svg", alt: "" }), "DagNats"),
      h("nav", { "aria-label": "Sections" }, links),
      h(
        "div.controls",
        isKnown && session.readOnly && flag("idle", "read-only"),
        themeChoice(),
        session.token && h("button", { onclick: signOut }, "Sign out"),
      ),
    ),
    h("div.alarm", { role: "alert" }, alarm),
    h("main", { key: where, tabindex: -1 }, content),
  ];
}

function themeChoice() {
  const themes = { auto: "System theme", light: "Light", dark: "Dark" };
  return h(
    "select",
    {
      "aria-label": "Theme",
      value: root.dataset.theme,
      onchange: ({ target }) => localStorage.setItem(THEME, (root.dataset.theme = target.value)),
    },
    Object.entries(themes).map(([value, label]) => h("option", { value }, label)),
  );
}

function signOut() {
  session.forget();
  location.reload(); // which drops all that was read
}
