// All that a view depends on is in the address, after the #, so any view can be shared.

import { queryString } from "./api.js";

export function link(segments, query) {
  return `#/${segments.map(encodeURIComponent).join("/")}${queryString(query)}`;
}

export function here() {
  const [where, ...query] = location.hash.replace(/^#\/?/, "").split("?");
  const given = new URLSearchParams(query.join("?"));
  return {
    segments: where.split("/").map(decode),
    query: { ...Object.fromEntries(given), label: given.getAll("label") }, // only it may repeat
  };
}

function decode(segment) {
  try {
    return decodeURIComponent(segment);
  } catch {
    return segment;
  }
}

/** This page, with some of its query changed. */
export function amended(changes) {
  const { segments, query } = here();
  return link(segments, { ...query, ...changes });
}

export function go(address) {
  location.hash = address;
}

/** Change the query without adding to the browser's history. */
export function amend(changes) {
  location.replace(amended(changes));
}
