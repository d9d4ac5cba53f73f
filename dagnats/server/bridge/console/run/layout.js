// Placing a graph in columns from left to right, with few crossings.

export const NODE = { width: 168, height: 52 };
const GAP = { x: 56, y: 14 };
const MARGIN = 16;
const LANE_HEIGHT = 2;
const SWEEPS = 4;
const MOST_STEPS = 500;
const MOST_LANES = 10_000;

/** `{width, height, places, edges}`, where an edge has `points`; or null if the graph is too large. */
export function layOut(steps) {
  if (steps.length > MOST_STEPS) return null;
  const edges = edgesOf(steps);
  const places = new Map(steps.map(({ id }) => [id, box(NODE.height)]));
  assignColumns(places, edges);
  const span = ({ from, to }) => places.get(to).column - places.get(from).column;
  if (edges.reduce((sum, edge) => sum + span(edge), 0) > MOST_LANES) return null;

  const columns = [];
  const put = (item) => (columns[item.column] ??= []).push(item);
  places.forEach(put);
  for (const edge of edges) {
    // An edge that skips a column gets a lane there, so that it never passes behind a node.
    const first = places.get(edge.from);
    const lanes = Array.from({ length: Math.max(0, span(edge) - 1) }, (_, n) =>
      box(LANE_HEIGHT, first.column + n + 1),
    );
    lanes.forEach(put);
    edge.points = [first, ...lanes, places.get(edge.to)];
    edge.points.slice(1).forEach((point, n) => {
      point.left.push(edge.points[n]);
      edge.points[n].right.push(point);
    });
  }
  return { places, edges, ...arrange(columns.filter(Boolean)) };
}

const box = (height, column = 0) => ({ height, column, x: 0, y: 0, left: [], right: [] });

function edgesOf(steps) {
  return steps.flatMap((step) => [
    ...[...new Set(step.depends_on)].map((from) => ({ from, to: step.id, kind: "" })),
    ...(step.sources ?? []).map((from) => ({ from, to: step.id, kind: "source" })),
    ...["on_failure", "compensate"]
      .filter((kind) => step[kind])
      .map((kind) => ({ from: step.id, to: step[kind], kind })),
  ]);
}

/** Each step goes one column past its furthest parent. */
function assignColumns(places, edges) {
  const parents = new Map([...places.keys()].map((id) => [id, []]));
  for (const { from, to } of edges) parents.get(to).push(from);
  const seen = new Set();
  function visit(id) {
    const place = places.get(id);
    if (!seen.has(id)) {
      seen.add(id);
      place.column = Math.max(-1, ...parents.get(id).map(visit)) + 1;
    }
    return place.column;
  }
  [...places.keys()].forEach(visit);
}

/** Sweeps to and fro, sorting each column by the mean height of its neighbours. `y` is a box's middle. */
function arrange(columns) {
  const heightOf = (column) => column.reduce((sum, item) => sum + item.height + GAP.y, -GAP.y);
  const height = Math.max(0, ...columns.map(heightOf)) + 2 * MARGIN;
  function stack(column) {
    let top = (height - heightOf(column)) / 2;
    for (const item of column) {
      item.x = MARGIN + item.column * (NODE.width + GAP.x);
      item.y = top + item.height / 2;
      top += item.height + GAP.y;
    }
  }
  columns.forEach(stack);
  for (let sweep = 0; sweep <= SWEEPS; sweep++) {
    const side = sweep % 2 ? "right" : "left";
    const pull = (item) => item[side].reduce((sum, other) => sum + other.y, 0) / item[side].length || item.y;
    for (const column of side === "left" ? columns : columns.toReversed()) {
      stack(column.sort((a, b) => pull(a) - pull(b)));
    }
  }
  return { height, width: columns.length * (NODE.width + GAP.x) - GAP.x + 2 * MARGIN };
}
