// Draws a grid's history, forecast and planned slots into an SVG element. Times are milliseconds.

const MARGIN = { left: 36, right: 6, top: 14, bottom: 20 };

function add(parent, tag, attributes, text) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined) node.textContent = text;
  parent.append(node);
}

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return [1, 2, 5, 10].find((factor) => factor * power >= rough) * power;
}

function midnights(from, to) {
  const days = [];
  const day = new Date(from);
  for (day.setHours(24, 0, 0, 0); day < to; day.setDate(day.getDate() + 1)) days.push(new Date(day));
  return days;
}

// `history` holds {time, value, imputed}, `forecast` {time, value, lower, upper} and `slots` {start, end}.
// Returns a function from an x coordinate to the nearest point.
export function drawChart(svg, { history, forecast, slots }) {
  svg.replaceChildren();
  const points = [...history, ...forecast];
  if (points.length < 2) return () => undefined;
  const { width, height } = svg.getBoundingClientRect();
  const from = points[0].time;
  const to = Math.max(...points.map((point) => point.time), ...slots.map((slot) => slot.end));
  const highest = Math.max(1, ...points.map((point) => point.upper ?? point.value));
  const tick = roundStep(highest / 5);
  const top = Math.ceil(highest / tick) * tick;
  const bottom = height - MARGIN.bottom;
  const x = (time) => MARGIN.left + ((time - from) / (to - from)) * (width - MARGIN.left - MARGIN.right);
  const y = (value) => bottom - (value / top) * (bottom - MARGIN.top);
  const at = (point, field = "value") => `${x(point.time).toFixed(1)},${y(point[field]).toFixed(1)}`;
  const joined = (series, keep = () => true) =>
    series.map((point, n) => `${n && keep(series[n - 1], point) ? "L" : "M"}${at(point)}`).join("");

  for (let level = 0; level <= top; level += tick) {
    add(svg, "path", { class: "rule", d: `M${MARGIN.left},${y(level)}H${width - MARGIN.right}` });
    add(svg, "text", { x: MARGIN.left - 6, y: y(level) + 4, "text-anchor": "end" }, +level.toFixed(2));
  }
  const days = midnights(from, to);
  const every = Math.ceil((days.length * 60) / width);
  days.filter((day, n) => n % every === 0 && x(day) < width - 24).forEach((day) => {
    const label = day.toLocaleDateString(undefined, { weekday: "short", day: "numeric" });
    add(svg, "path", { class: "rule", d: `M${x(day)},${bottom}v4` });
    add(svg, "text", { x: x(day), y: height - 4, "text-anchor": "middle" }, label);
  });
  for (const { start, end } of slots) {
    const shape = { x: x(start), y: MARGIN.top, width: Math.max(2, x(end) - x(start)), height: bottom - MARGIN.top };
    add(svg, "rect", { class: "slot", ...shape });
  }
  if (forecast[0]?.upper !== undefined) {
    const outline = [...forecast.map((p) => at(p, "upper")), ...forecast.map((p) => at(p, "lower")).reverse()];
    add(svg, "polygon", { class: "band", points: outline.join(" ") });
  }
  add(svg, "path", { class: "observed", d: joined(history, (a, b) => !a.imputed && !b.imputed) });
  add(svg, "path", { class: "imputed", d: joined(history, (a, b) => a.imputed || b.imputed) });
  add(svg, "path", { class: "forecast", d: joined(forecast) });
  const now = Date.now();
  if (now > from && now < to) {
    add(svg, "path", { class: "now", d: `M${x(now)},${MARGIN.top}V${bottom}` });
    add(svg, "text", { x: x(now), y: 10, "text-anchor": "middle" }, "now");
  }
  return (pixel) => points.reduce((a, b) => (Math.abs(x(a.time) - pixel) < Math.abs(x(b.time) - pixel) ? a : b));
}
