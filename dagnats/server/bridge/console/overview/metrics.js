// Rates and percentiles, from the differences between readings of /metrics. The server keeps no history.

export const SPAN_MS = 5 * 60_000;
const WINDOW_MS = 10_000; // each point is about this much of the past
const GAP_MS = 30_000;
const LINE = /^dagnats_(\w+_(?:total|bucket))(?:\{(.*)\})? (\S+)$/gm;

let readings = [];

/** `{at, isAfterGap, ...figures}`, oldest first. They outlast a visit to another page. */
export let points = [];

export function record(text, at) {
  const reading = { at, sums: sum(text) };
  const last = readings.at(-1);
  const wasReset = last && [...last.sums].some(([name, value]) => (reading.sums.get(name) ?? 0) < value);
  if (wasReset || at - last?.at > GAP_MS) readings = [];
  while (readings.length > 1 && at - readings[1].at >= WINDOW_MS) readings.shift();
  if (readings.length) {
    const point = {
      at,
      isAfterGap: readings.at(-1).at !== points.at(-1)?.at,
      ...figures(readings[0], reading),
    };
    points = [...points.filter((each) => at - each.at < SPAN_MS), point];
  }
  readings.push(reading);
}

/** Each counter over all workflows, by its name and its `status` or `le`. */
function sum(text) {
  const sums = new Map();
  for (const [, name, labels = "", value] of text.matchAll(LINE)) {
    if (name.startsWith("process_")) continue; // those restart with their process
    const key = [name, /(?:^|,)(?:status|le)="([^"]*)"/.exec(labels)?.[1]].join(" ").trim();
    sums.set(key, (sums.get(key) ?? 0) + Number(value));
  }
  return sums;
}

function figures(before, after) {
  const grown = (key) => (after.sums.get(key) ?? 0) - (before.sums.get(key) ?? 0);
  const rate = (...keys) =>
    (1000 * keys.reduce((total, key) => total + grown(key), 0)) / (after.at - before.at);
  const buckets = [...after.sums.keys()]
    .filter((key) => key.startsWith("run_duration_seconds_bucket "))
    .map((key) => ({
      bound: 1000 * Number(key.split(" ")[1].replace("+Inf", "Infinity")),
      count: grown(key),
    }))
    .sort((a, b) => a.bound - b.bound);
  return {
    started: rate("runs_started_total"),
    completed: rate("runs_ended_total completed"),
    steps: rate("steps_ended_total completed"),
    failed: rate(
      ...["failed", "compensated", "compensate_failed"].map((status) => `runs_ended_total ${status}`),
    ),
    failedAttempts: rate("attempts_failed_total"),
    p50: percentile(buckets, 0.5),
    p99: percentile(buckets, 0.99),
  };
}

/** Interpolated within its bucket, as Prometheus does. Null if no run ended. */
function percentile(buckets, share) {
  const rank = share * (buckets.at(-1)?.count ?? 0);
  if (!rank) return null;
  const index = buckets.findIndex(({ count }) => count >= rank);
  const [low, high] = [buckets[index - 1] ?? { bound: 0, count: 0 }, buckets[index]];
  if (high.bound === Infinity) return low.bound;
  return low.bound + ((high.bound - low.bound) * (rank - low.count)) / (high.count - low.count);
}
