// A chart over time, with axes, a legend and a crosshair that follows the pointer or the arrow keys.
import { amount, el, fill, svg } from "./dom.js";
import { band, dots, line, middle, offScale, runs, stretches } from "./marks.js";
import { indexAt } from "./series.js";
import { moment, ticks } from "./time.js";

const MARGIN = { left: 38, right: 8, top: 22, bottom: 36 };

// For grids in one chart. The legend and the crosshair name each, for those who cannot tell two hues apart.
export const COLOURS = ["var(--accent)", "var(--second)", "var(--third)", "var(--fourth)", "var(--fifth)"];

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return [1, 2, 2.5, 5, 10].find((factor) => factor * power >= rough) * power;
}

// Suspect values may be absurd, so they do not set the scale, and are drawn at its edge.
function highest({ layers, from, to }) {
  let found = 1;
  for (const { series, kind } of layers.filter((layer) => layer.kind !== "dots")) {
    const values = kind === "band" ? series.upper : series.values;
    for (const run of runs(series, { from, to })) for (const n of run) found = Math.max(found, values[n]);
  }
  return found;
}

function frameOf(spec, width, height) {
  const { from, to } = spec;
  const peak = spec.ceiling ?? highest(spec);
  const every = roundStep(peak / 6);
  const ceiling = Math.ceil(peak / every) * every;
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const x = (time) => left + Math.max(0, Math.min(1, (time - from) / (to - from))) * (right - left);
  const y = (value) => bottom - Math.min(1, value / ceiling) * (bottom - top);
  const levels = Array.from({ length: Math.round(ceiling / every) + 1 }, (_, n) => n * every);
  return { from, to, left, right, top, bottom, x, y, levels, ceiling };
}

function axes({ unit }, { from, to, left, right, top, bottom, x, y, levels }) {
  const text = (x, y, anchor, content, kind) => svg("text", { x, y, "text-anchor": anchor, class: kind }, content);
  return [
    text(0, 10, "start", unit),
    levels.map((level) => [
      svg("path", { class: "rule", d: `M${left},${y(level)}H${right}` }),
      text(left - 6, y(level) + 4, "end", `${+level.toFixed(2)}`),
    ]),
    ticks(from, to, (right - left) / (right > 600 ? 60 : 42)).filter(({ time }) => x(time) < right - 12).map(({ time, label, day }) => [
      svg("path", { class: "rule", d: `M${x(time)},${day ? top : bottom}V${bottom + 4}` }),
      text(x(time), bottom + 17, "middle", label),
      day && text(x(time), bottom + 31, "middle", day, "day"),
    ]),
  ];
}

function nowLine({ now }, { from, to, x, top, bottom, left }) {
  return now > from && now < to && [
    svg("path", { class: "now", d: `M${x(now)},${top - 6}V${bottom}` }),
    x(now) > left + 60 && svg("text", { x: x(now), y: 10, "text-anchor": "middle", class: "day" }, "now"),
  ];
}

function gapLabel({ gap }, { x, top, bottom }) {
  return gap && x(gap.end) - x(gap.start) > 150 &&
    svg("text", { x: x((gap.start + gap.end) / 2), y: (top + bottom) / 2 - 6, "text-anchor": "middle", class: "slot-label" }, gap.label);
}

function shape({ series, kind, colour }, frame) {
  const path = { band, area: band, dots }[kind] ?? line;
  return svg("path", { class: `mark ${kind}`, d: path(series, frame), style: { color: colour } });
}

const key = ({ kind, colour }) => el("i", { class: `key ${kind}`, style: { color: colour } });

function reading(layer, time, suffix) {
  const { series, kind, label, shown = series.values } = layer;
  const n = indexAt(series, time);
  if (!label || !Number.isFinite(shown[n])) return;
  const value = kind === "band" ? `${amount(series.lower[n])} to ${amount(series.upper[n])}` : amount(shown[n]) + suffix;
  return el("p", { class: "reading" }, key(layer), el("span", {}, label), el("b", {}, value));
}

// `spec` has an `id`, a `label`, a `unit`, the range `from` and `to`, and `layers`; it may have `now`, `slots`, a `gap`,
// a fixed `ceiling` and a `suffix` for values. A layer has a `series`, a `colour` and a `kind`: line, dashed, faint,
// dots, band or area. With a `label` it is in the legend and at the crosshair, which reads `shown` if there is one.
export function chart(spec) {
  const { layers, from, to, slots = [], suffix = "" } = spec;
  const picture = svg("svg", { "aria-hidden": "true" });
  const crosshair = svg("g");
  const tip = el("div", { class: "tip", role: "status" });
  const label = `${spec.label}. The arrow keys read its values.`;
  const plot = el("div", { id: spec.id, class: "plot", tabindex: 0, role: "application", "aria-label": label }, picture, tip);
  const axis = layers.map((layer) => layer.series).reduce((a, b) => (b.step < a.step ? b : a)); // The crosshair stops at its steps.
  let frame;
  let index = indexAt(axis, spec.now ?? from);

  function draw() {
    if (!plot.isConnected) return;
    frame = frameOf(spec, plot.clientWidth, plot.clientHeight);
    const shapes = layers.map((layer) => [shape(layer, frame), layer.kind === "dots" && offScale(layer, frame)]);
    fill(picture, axes(spec, frame), shapes, stretches(slots, frame), nowLine(spec, frame), gapLabel(spec, frame), crosshair);
  }
  function point(wanted) {
    if (!frame) return;
    index = Math.max(indexAt(axis, from), Math.min(indexAt(axis, to - 1), wanted));
    const time = middle(axis, index);
    const x = frame.x(time);
    const dot = ({ series, kind, colour }) => {
      const value = series.values[indexAt(series, time)];
      return ["line", "dashed"].includes(kind) && Number.isFinite(value) && svg("circle", { cx: x, cy: frame.y(value), r: 4, style: { color: colour } });
    };
    fill(crosshair, svg("path", { class: "crosshair", d: `M${x},${frame.top}V${frame.bottom}` }), layers.map(dot));
    fill(tip, el("b", {}, moment(time - axis.step / 2)), layers.toReversed().map((layer) => reading(layer, time, suffix)));
    tip.style.left = `${Math.max(0, x + tip.offsetWidth + 14 < frame.right ? x + 14 : x - tip.offsetWidth - 14)}px`;
  }
  const hide = () => [crosshair, tip].forEach((node) => fill(node));

  plot.onpointermove = plot.onpointerdown = ({ clientX }) => {
    const share = frame && (clientX - plot.getBoundingClientRect().left - frame.left) / (frame.right - frame.left);
    point(indexAt(axis, from + share * (to - from)));
  };
  plot.onpointerleave = (event) => event.pointerType === "touch" || hide();
  plot.onblur = hide;
  plot.onkeydown = (event) => {
    if (event.key === "Escape") hide();
    const move = { ArrowLeft: -1, ArrowRight: 1, PageUp: -24, PageDown: 24, Home: -Infinity, End: Infinity }[event.key];
    if (!move || event.altKey || event.metaKey) return;
    event.preventDefault();
    point(index + move);
  };
  new ResizeObserver(draw).observe(plot);
  const keyed = new Map(layers.toReversed().filter((layer) => layer.label).map((layer) => [layer.label, layer]));
  return el("div", { class: "chart" }, plot, el("ul", { class: "legend" }, [...keyed.values()].map((layer) => el("li", {}, key(layer), layer.label))));
}
