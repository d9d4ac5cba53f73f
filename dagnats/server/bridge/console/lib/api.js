// Calling the HTTP API. The token travels in a header, and never in a URL or a cookie.

const TOKEN = "dagnats.token";
const PATIENCE_MS = 60_000;

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const session = {
  readOnly: true,
  get token() {
    return sessionStorage.getItem(TOKEN) ?? localStorage.getItem(TOKEN);
  },
  keep(token, beyondThisTab) {
    this.forget();
    (beyondThisTab ? localStorage : sessionStorage).setItem(TOKEN, token);
  },
  forget() {
    sessionStorage.removeItem(TOKEN);
    localStorage.removeItem(TOKEN);
  },
};

/** A template tag that keeps each value within one segment: path`runs/${id}`. */
export const path = (parts, ...values) => String.raw({ raw: parts }, ...values.map(encodeURIComponent));

export function queryString(query = {}) {
  const pairs = Object.entries(query).flatMap(([name, values]) => [values].flat().map((one) => [name, one]));
  const text = new URLSearchParams(pairs.filter(([, value]) => value)).toString();
  return text && `?${text}`;
}

export async function request(method, where, { query, body, signal, headers = {} } = {}) {
  if (session.token) headers = { ...headers, Authorization: `Bearer ${session.token}` };
  let response;
  try {
    // Relative, so that it holds behind a proxy that adds a prefix.
    response = await fetch(`../${where}${queryString(query)}`, {
      method,
      body,
      signal,
      headers,
      cache: "no-store",
    });
  } catch (error) {
    throw error.name === "AbortError" ? error : new ApiError(0, "the server does not answer");
  }
  if (!response.ok) {
    throw new ApiError(response.status, (await response.text()).trim().slice(0, 2000) || response.statusText);
  }
  return response;
}

/** What a page reads through. Its calls end when `signal` aborts. */
export function reader(signal) {
  const open = (where, query) =>
    request("GET", where, { query, signal: AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)]) });
  return { open, get: async (where, query) => parse(await (await open(where, query)).text()) };
}

export async function send(method, where, options) {
  const response = await request(method, where, { signal: AbortSignal.timeout(PATIENCE_MS), ...options });
  return response.json();
}

/** Integers that a double cannot hold, such as 64-bit ids, keep their digits where the browser can. */
export function parse(text) {
  if (!JSON.rawJSON || !/[:,[\s]-?\d{16}/.test(text)) return JSON.parse(text);
  return JSON.parse(text, (_, value, { source }) =>
    Number.isInteger(value) && !Number.isSafeInteger(value) ? JSON.rawJSON(source) : value,
  );
}

/** The server-sent events of a route. EventSource would not send the token. */
export async function* serverEvents(response) {
  const chunks = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unread = "";
  for (let chunk; !(chunk = await chunks.read()).done;) {
    const frames = (unread + chunk.value).split("\n\n");
    unread = frames.pop();
    for (const frame of frames) {
      const lines = frame.split("\n");
      const field = (name) =>
        lines.filter((line) => line.startsWith(name)).map((line) => line.slice(name.length));
      yield { event: field("event: ")[0], id: field("id: ")[0], data: field("data: ").join("\n") };
    }
  }
}
