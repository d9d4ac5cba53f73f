// Finding the steps that a definition's `input`, `when` and `items` name. The server has checked them.

/** Each step gets `sources`: the steps that it waits for besides those in `depends_on`. */
export function withSources(steps) {
  const ids = new Set(steps.map(({ id }) => id));
  const neverWait = new Set(steps.flatMap((step) => [step.on_failure, step.compensate]));
  return steps.map((step) => {
    const written = [...ofInput(step.input), ...ofCondition(step.when), step.config?.items].flat();
    const named = new Set(neverWait.has(step.id) ? [] : written.map((source) => stepOf(source, ids)));
    return { ...step, sources: [...named].filter((id) => id && !step.depends_on?.includes(id)) };
  });
}

const isObject = (value) => value != null && Object.getPrototypeOf(value) === Object.prototype;

function ofInput(input) {
  if (!isObject(input)) return [input];
  const isConstant = Object.keys(input).join() === "value" && !Array.isArray(input.value);
  return isConstant ? [] : Object.values(input);
}

function ofCondition(when) {
  if (!isObject(when)) return [when];
  return Object.entries(when).flatMap(([key, part]) => {
    const name = key.toLowerCase();
    if (name === "all" || name === "any") return part.flatMap(ofCondition);
    return name === "not" ? ofCondition(part) : name === "left" || name === "right" ? [part] : [];
  });
}

/** An id may itself hold `.output`. */
function stepOf(source, ids) {
  if (typeof source !== "string" || !source.startsWith("step.")) return null;
  const ends = [...source.matchAll(/\.output(?=\.|$)/g)];
  return ends.map(({ index }) => source.slice("step.".length, index)).find((id) => ids.has(id));
}
