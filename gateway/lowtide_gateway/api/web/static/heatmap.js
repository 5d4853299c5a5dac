// Grids by coming hour, as a table whose rows hold a strip of colours.
import { amount, el, fill } from "./dom.js";
import { flawBadge, fullName, gridLink, UNIT } from "./grids.js";
import { HOUR, moment, soon, ticks } from "./time.js";

// Darker is dirtier all the way, so the order survives any colour blindness. The scale is fixed, so that a colour
// means the same every day, and it is finer at the clean end, where the choice is made.
const SCALE = [
  [0, [226, 250, 234]],
  [50, [208, 240, 180]],
  [100, [236, 220, 116]],
  [200, [245, 176, 78]],
  [300, [234, 126, 70]],
  [400, [204, 78, 82]],
  [550, [156, 46, 106]],
  [700, [104, 34, 114]],
  [900, [60, 24, 90]],
];

function blend(value) {
  const above = SCALE.findIndex(([level]) => level > value);
  if (above < 0) return `rgb(${SCALE.at(-1)[1]})`;
  const [[low, from], [high, to]] = SCALE.slice(above - 1);
  return `rgb(${from.map((part, n) => Math.round(part + ((to[n] - part) * (value - low)) / (high - low)))})`;
}

const colours = []; // By whole intensity, since ten thousand hours share a few hundred.
const colour = (value) => (Number.isFinite(value) ? (colours[Math.round(value)] ??= blend(Math.max(0, Math.round(value)))) : "transparent");

const share = (part, whole) => `${Math.round((1e4 * part) / whole) / 100}%`;

export function legend() {
  const ramp = `linear-gradient(to right, ${SCALE.map(([level]) => colour(level))})`;
  const mark = ([level], n) => el("span", { style: { left: share(n, SCALE.length - 1) } }, n < SCALE.length - 1 ? level : `${level}+`);
  return el("div", { class: "scale" },
    el("p", {}, el("span", {}, "Cleaner"), el("b", {}, UNIT), el("span", {}, "Dirtier")),
    el("div", { class: "ramp", style: { background: ramp } }, SCALE.map(mark)));
}

// One gradient a row: an element for each hour would make ten thousand.
function gradient(values) {
  const stops = values.map((value, n) => `${colour(value)} 0 ${share(n + 1, values.length)}`);
  return stops.length ? `linear-gradient(to right, ${stops})` : "none";
}

function strip(grid, hours) {
  const label = grid.best ? `Lowest at ${soon(grid.best.time)}: ${amount(grid.best.value)} ${UNIT}` : "No forecast";
  return el("div", { class: "strip", role: "img", "aria-label": label, style: { "background-image": gradient(grid.values) } },
    grid.best && !grid.flaw && el("i", { style: { left: share(grid.best.hour + 0.5, hours) } }));
}

function axis({ start, hours }) {
  const end = start + hours * HOUR;
  // A label stands to the right of its mark, so a share of the axis at the end has none.
  const marks = (kind, most, spare) => ticks(start, end - spare * hours * HOUR, most).map(({ time, label, day }) =>
    el("span", { class: kind, style: { left: share(time - start, end - start) } }, day ? el("b", {}, day) : label));
  return el("div", { class: "hours", "aria-hidden": "true" }, marks("wide", 8, 1 / 20), marks("narrow", 4, 1 / 5));
}

function row(grid, outlook, { id, rank, pinned, onPin, remark }) {
  const pin = el("button", { class: "pin", id: `${id}-pin-${grid.id}`, "aria-pressed": `${pinned.includes(grid.id)}`, "aria-label": `Pin ${grid.name}`, onclick: () => onPin(grid.id) });
  const best = !grid.flaw && grid.best;
  return el("tr", { class: grid.flaw && "flawed" },
    el("td", { class: "rank" }, rank?.(grid)),
    el("th", { scope: "row", class: "name", title: fullName(grid) }, el("div", {}, pin, gridLink(grid), el("small", {}, remark(grid)))),
    el("td", { class: "now" }, flawBadge(grid) ?? amount(grid.values[0])),
    el("td", { class: "heat" }, strip(grid, outlook.hours)),
    el("td", { class: "best" }, best && [el("b", {}, amount(best.value)), el("span", {}, best.hour ? soon(best.time) : "now")]));
}

// The pointer and the arrow keys move one cursor, whose hour and value are shown beside it.
function withCursor(table, grids, { start, hours }) {
  const box = el("div", { class: "heatmap" });
  const tip = el("div", { class: "tip", role: "status" });
  const cursor = el("span", { class: "cursor" });
  const rows = table.tBodies[0].rows;
  let hour = 0;

  function show(tr) {
    const grid = grids[tr.sectionRowIndex];
    Object.assign(cursor.style, { left: share(hour, hours), width: share(1, hours) });
    tr.querySelector(".strip").append(cursor);
    fill(tip, el("b", {}, grid.name), el("p", {}, moment(start + hour * HOUR)), el("p", {}, el("b", {}, amount(grid.values[hour])), ` ${UNIT}`));
    const [cell, frame] = [cursor.getBoundingClientRect(), box.getBoundingClientRect()];
    tip.style.left = `${Math.max(0, Math.min(cell.left - frame.left, frame.width - tip.offsetWidth))}px`;
    tip.style.top = `${cell.bottom - frame.top + 6}px`;
  }
  function hide() {
    fill(tip);
    cursor.remove();
  }
  table.onpointermove = table.onpointerdown = ({ target, clientX }) => {
    const bounds = target.closest(".strip")?.getBoundingClientRect();
    if (!bounds) return hide();
    hour = Math.max(0, Math.min(hours - 1, Math.floor(((clientX - bounds.left) / bounds.width) * hours)));
    show(target.closest("tr"));
  };
  table.onpointerleave = (event) => event.pointerType === "touch" || hide();
  table.addEventListener("focusout", hide);
  table.onkeydown = (event) => {
    if (event.key === "Escape") hide();
    const move = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] }[event.key];
    if (!move || event.altKey || event.metaKey) return;
    event.preventDefault();
    const tr = rows[event.target.closest("tr").sectionRowIndex + move[0]];
    if (!tr) return;
    hour = Math.max(0, Math.min(hours - 1, hour + move[1]));
    tr.querySelector(event.target.localName).focus();
    show(tr);
  };
  return fill(box, table, tip);
}

// `options` has an `id`, the `pinned` grids and `onPin`, and functions that give a grid's `remark` and its `rank`, if any.
export function heatmap(grids, outlook, options) {
  const heading = (kind, ...content) => el("th", { scope: "col", class: kind }, content);
  const unseen = (text) => el("span", { class: "unseen" }, text);
  const head = el("tr", {}, heading("rank", unseen("Rank")), heading("name", "Grid"), heading("now", "Now"),
    heading("heat", unseen("Coming hours"), axis(outlook)), heading("best", "Cleanest hour"));
  const table = el("table", {}, el("thead", {}, head), el("tbody", {}, grids.map((grid) => row(grid, outlook, options))));
  return withCursor(table, grids, outlook);
}
