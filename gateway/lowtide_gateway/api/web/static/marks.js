// The shapes of a chart, as SVG. `frame` has the scales `x` and `y`, and the range `from` and `to`.
import { svg } from "./dom.js";
import { indexAt } from "./series.js";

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

export const dots = (series, frame) => runs(series, frame).flat().map((n) => `M${point(series, series.values, n, frame)}h0`).join("");

export function band(series, frame) {
  const edge = (run, values) => run.map((n) => point(series, values, n, frame));
  return runs(series, frame).map((run) => `M${[...edge(run, series.upper), ...edge(run, series.lower).reverse()].join("L")}Z`).join("");
}

// A stretch of time: shaded if it is the `chosen` one, and with a bar at its `level`.
export function slot({ start, end, level, colour, chosen, label }, { x, y, top, bottom }) {
  const [left, width] = [x(start), Math.max(2, x(end) - x(start))];
  return svg("g", { style: { color: colour } },
    chosen && svg("rect", { class: "slot", x: left, width, y: top, height: bottom - top }),
    svg("rect", { class: "level", x: left, width, y: y(level) - 3, height: 6, rx: 3 }),
    label && svg("text", { class: "slot-label", x: left + width / 2, y: y(level) - 9, "text-anchor": "middle" }, label));
}
