// Numbers and times as people read them. Durations are in milliseconds.

const WHOLE = new Intl.NumberFormat("en");
const ROUGH = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export const count = (number) => WHOLE.format(number);
export const rough = (number) => ROUGH.format(Math.round(number * 100) / 100);
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const words = (name) => name.replaceAll("_", " ");
export const shorten = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

/** Date.parse drops what is below a millisecond, and many steps take less. */
export function instant(text) {
  return Date.parse(text) + Number(`0.${/\.\d{3}(\d+)/.exec(text)?.[1] ?? 0}`);
}

export function duration(ms) {
  if (ms < 999.5) return `${rough(Math.max(0, Math.round(ms * 10) / 10))} ms`;
  if (ms < 59_950) return `${rough(Math.round(ms / 100) / 10)} s`;
  const seconds = Math.round(ms / 1000);
  const [size, unit, smallSize, smallUnit] =
    seconds < 3600
      ? [60, "min", 1, "s"]
      : seconds < 86_400
        ? [3600, "h", 60, "min"]
        : [86_400, "d", 3600, "h"];
  const rest = Math.floor((seconds % size) / smallSize);
  return `${Math.floor(seconds / size)} ${unit}${rest ? ` ${rest} ${smallUnit}` : ""}`;
}

export function elapsed(from, to) {
  return duration((to ? instant(to) : Date.now()) - instant(from));
}

export function relative(text) {
  const ms = Date.now() - instant(text);
  if (Math.abs(ms) < 1000) return "now";
  const amount = duration(Math.round(Math.abs(ms) / 1000) * 1000)
    .split(" ", 2)
    .join(" ");
  return ms > 0 ? `${amount} ago` : `in ${amount}`;
}

/** Local time, as 2030-01-31 09:00:00. */
export const localTime = (when) => new Date(when).toLocaleString("sv");

/** The API's sentences hold times in UTC, to the nanosecond. */
export const withLocalTimes = (text) => text.replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, (time) => localTime(time));

export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log2(size || 1) / 10));
  return `${rough(size / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}
