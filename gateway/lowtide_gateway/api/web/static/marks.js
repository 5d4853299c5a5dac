// The shapes of a chart, as SVG. `frame` has the scales `x` and `y`, and the range `from` and `to`.
import { svg } from "./dom.js";
import { indexAt } from "./series.js";

const LABEL = { width: 34, height: 15 };

// The indices of the steps in view, as runs without a gap.
export function runs(series, { from, to }) {
  const found = [[]];
  const last = Math.min(series.values.length - 1, indexAt(series, to - 1));
  for (let n = Math.max(0, indexAt(series, from)); n <= last; n++) {
    if (Number.isFinite(series.values[n])) found.at(-1).push(n);
    else if (found.at(-1).length) found.push([]);
  }
  return found.filter((run) => run.length);
}

// A value is a step's mean, so it is drawn in the middle of its step.
export const middle = (series, n) => series.start + (n + 0.5) * series.step;
const point = (series, values, n, { x, y }) => `${x(middle(series, n)).toFixed(1)},${y(values[n]).toFixed(1)}`;

// "h0" makes a lone value a dot.
export const line = (series, frame) =>
  runs(series, frame).map((run) => `M${run.map((n) => point(series, series.values, n, frame)).join("L")}h0`).join("");

const stepsWhere = (series, frame, test) => runs(series, frame).flat().filter((n) => test(series.values[n]));

export const dots = (series, frame) =>
  stepsWhere(series, frame, (value) => value <= frame.ceiling).map((n) => `M${point(series, series.values, n, frame)}h0`).join("");

// Values above the scale, as arrowheads at its edge.
export function offScale({ series, colour }, frame) {
  const places = stepsWhere(series, frame, (value) => value > frame.ceiling).map((n) => frame.x(middle(series, n)));
  const isAtLeft = places[0] < frame.left + 100;
  return places.length > 0 && svg("g", { style: { color: colour } },
    svg("path", { class: "off-scale", d: places.map((x) => `M${x},${frame.top - 4}l5,9h-10Z`).join("") }),
    svg("text", { class: "slot-label", x: places[0], y: frame.top + 19, "text-anchor": isAtLeft ? "start" : "end" }, "off the scale"));
}

export function band(series, frame) {
  const edge = (run, values) => run.map((n) => point(series, values, n, frame));
  return runs(series, frame).map((run) => `M${[...edge(run, series.upper), ...edge(run, series.lower).reverse()].join("L")}Z`).join("");
}

// Stretches of time, each a bar at its `level`. The `chosen` ones are shaded too, and labelled above the curves.
export function stretches(slots, { x, y, top, bottom, left, right }) {
  const taken = [];
  function freePlace(across, up) {
    const isTaken = taken.some((other) => Math.abs(other.x - across) < LABEL.width && Math.abs(other.y - up) < LABEL.height);
    if (isTaken) return freePlace(across, up - LABEL.height);
    taken.push({ x: across, y: up });
    return taken.at(-1);
  }
  return slots.map(({ start, end, level, colour, chosen, label }) => {
    const box = { x: x(start), width: Math.max(2, x(end) - x(start)) };
    const centre = Math.max(left + 4 * (label?.length ?? 0), Math.min(right - 4 * (label?.length ?? 0), box.x + box.width / 2));
    return svg("g", { style: { color: colour } },
      chosen && svg("rect", { class: "slot", ...box, y: top, height: bottom - top }),
      svg("rect", { class: "level", ...box, y: y(level) - 3, height: 6, rx: 3 }),
      label && svg("text", { class: "slot-label", "text-anchor": "middle", ...freePlace(centre, chosen ? top + 14 : y(level) - 9) }, label));
  });
}
