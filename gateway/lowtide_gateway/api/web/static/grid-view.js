// One grid's page: its history and forecast, with other grids laid over them.
import { chart, COLOURS } from "./chart.js";
import { downloadCsv } from "./csv.js";
import { amount, card, counted, el, field, figures, notes, percent, select, state } from "./dom.js";
import { byName, flawBadge, fullName, importsNote, named, UNIT, whyApart } from "./grids.js";
import { mixCard } from "./mix.js";
import { pastCard } from "./past.js";
import { change, choice, linkTo, param, params } from "./route.js";
import { intervalName, loadFills, loadForecast, loadHistory, only, trusted } from "./series.js";
import { DAY, fromWall, HOUR, isoDate, length, milliseconds, soon, zone } from "./time.js";

const RANGES = { 1: "1 day", 3: "3 days", 7: "1 week", 28: "4 weeks", 91: "3 months", 365: "1 year" };
const AHEAD = [["all", "All"], ["24", "24 h"], ["48", "48 h"]];
const MOST_OVERLAID = COLOURS.length - 1;

// A phone opens on fewer days, so that its axis has room for hours.
const isPhone = () => matchMedia("(max-width: 46rem)").matches;
const hoursAhead = () => choice("ahead", AHEAD.map(([hours]) => hours), isPhone() ? "48" : "all");

// It counts back from the last observation, so that a stale grid still shows its data.
function rangeOf(grid) {
  const usual = Object.keys(RANGES).find((days) => days >= (isPhone() ? 1 : 3) && days * DAY >= 24 * milliseconds(grid.step)) ?? "365";
  const days = choice("days", Object.keys(RANGES), usual);
  const last = Date.parse(grid.endTime);
  const midnight = /^\d{4}-\d\d-\d\d$/.test(param("until")) ? Date.parse(param("until")) + DAY : NaN;
  const end = midnight > DAY ? Math.min(last, fromWall(midnight)) : last;
  return { days, from: end - days * DAY, end, isPast: end < last };
}

async function load(grid, { from, end, isPast }, isMain, optional) {
  const until = isPast ? end : Math.max(end, Date.parse(grid.endTime));
  const [history, forecast] = await Promise.all([
    optional(`the history of ${grid.name}`, loadHistory(grid, from, until, isMain)),
    isPast ? undefined : optional(`the forecast of ${grid.name}`, loadForecast(grid)),
  ]);
  if (!isMain) return { grid, history, forecast };
  const [fills, past] = await Promise.all([optional("the imputed values", loadFills(grid, history)), optional("the past forecasts", pastCard(grid, history))]);
  return { grid, history, forecast, fills, past };
}

function layersOf([{ grid, history, forecast, fills }, ...others]) {
  const own = (what) => (others.length ? `${grid.name}, ${what}` : what);
  const overlaid = others.flatMap((other, n) => {
    const look = { colour: COLOURS[n + 1], label: other.grid.name };
    return [other.history && { kind: "line", series: trusted(other.history), ...look }, other.forecast && { kind: "dashed", series: other.forecast, ...look }];
  });
  return [
    ...overlaid,
    forecast?.upper && { kind: "band", series: forecast, colour: COLOURS[0], label: intervalName(forecast.interval) },
    fills && { kind: "dashed", series: fills, colour: "var(--faint)", label: "imputed", shown: only(fills, (n) => fills.imputed[n]).values },
    history?.suspect && { kind: "dots", series: only(history, (n) => history.suspect[n]), colour: "var(--warn)", label: "suspect" },
    forecast && { kind: others.length ? "dashed" : "line", series: forecast, colour: COLOURS[0], label: own("forecast") },
    history && { kind: "line", series: trusted(history), colour: others.length ? COLOURS[0] : "var(--ink)", label: own("observed") },
  ].filter(Boolean);
}

function facts(grid, { now, hours }) {
  const { best, recentAccuracy: accuracy = {} } = grid;
  const ago = (time) => `${length(now - Date.parse(time))} ago`;
  const coverage = accuracy.coveragePercent === undefined ? "" : `${percent(accuracy.coveragePercent)} inside the interval`;
  return figures([
    !grid.flaw && ["Forecast for now", amount(grid.values[0]), UNIT],
    !grid.flaw && [`Cleanest in ${hours} h`, best.hour ? soon(best.time) : "Now", `${amount(best.value)}${best.hour ? `, ${percent(best.saving)} less than now` : ` ${UNIT}`}`],
    ["Error, last 7 days", percent(accuracy.mapePercent, 1), accuracy.mapePercent === undefined ? "not yet scored by a refresh" : coverage],
    ["Last observation", ago(grid.endTime), grid.suspectCount ? `${counted(+grid.suspectCount, "suspect value")} in 28 days` : `steps of ${length(milliseconds(grid.step))}`],
    grid.forecastIssueTime && ["Forecast issued", ago(grid.forecastIssueTime), `by ${grid.model.id}`],
  ]);
}

function rangePicker(grid, { days, end, isPast }) {
  const [min, max] = [Date.parse(grid.startTime), Date.parse(grid.endTime) - 1].map(isoDate);
  const value = isoDate(end - 1);
  // With the zone, or the date would end at another time for whoever is sent the address.
  const endOn = (date) => change(date === max ? { until: "" } : { until: date, tz: zone });
  const apply = ({ target }) => target.validity.valid && target.value !== value && endOn(target.value);
  // A date changes with each digit, so one that is typed waits for Enter, and is undone without it.
  let isTyped = false;
  const events = {
    onpointerdown: () => (isTyped = false),
    onkeydown: (event) => (event.key === "Enter" ? apply(event) : (isTyped = true)),
    onchange: (event) => isTyped || apply(event),
    onblur: ({ target }) => (target.value = value),
  };
  return [
    field("History", select({ id: "days", onchange: ({ target }) => change({ days: target.value }) }, Object.entries(RANGES), days)),
    field("Up to", el("input", { id: "until", type: "date", min, max, value, ...events })),
    isPast
      ? el("button", { id: "ahead", onclick: () => change({ until: "" }) }, "Latest")
      : field("Forecast", select({ id: "ahead", onchange: ({ target }) => change({ ahead: target.value }) }, AHEAD, hoursAhead())),
  ];
}

function overlayPicker(comparable, others) {
  const ids = others.map((other) => other.id);
  const options = comparable.filter((other) => !others.includes(other)).sort(byName).map((other) => [other.id, fullName(other)]);
  const disabled = ids.length >= MOST_OVERLAID;
  const picker = select({ id: "with", disabled }, [["", "Another grid…"], ...options], "");
  return comparable.length > 0 && [
    field("Compare with", picker),
    el("button", { id: "add", disabled, onclick: () => (picker.value ? change({ with: [...ids, picker.value] }) : picker.focus()) }, "Add"),
  ];
}

function chips(others) {
  function chip(other, n) {
    const onclick = () => change({ with: others.filter((one) => one !== other).map((one) => one.id) });
    return el("button", { class: "chip", "aria-label": `Remove ${other.name}`, style: { "--colour": COLOURS[n + 1] }, onclick }, other.name, flawBadge(other), " ×");
  }
  return others.length > 0 && el("div", { class: "actions chips" }, others.map(chip));
}

export async function view(outlook, optional) {
  const grid = named(outlook, param("grid"));
  if (!grid) return { content: state(param("grid") ? `No grid “${param("grid")}” is stored` : "No grid was chosen", el("a", { href: linkTo({}) }, "See all grids")) };
  if (!grid.endTime) return { title: grid.name, content: state(grid.name, grid.flaw.reason, grid.refreshError) };

  const comparable = outlook.grids.filter((other) => other !== grid && other.basis === grid.basis);
  const others = [...new Set(params("with").map((name) => named(outlook, name)))].filter((other) => comparable.includes(other)).slice(0, MOST_OVERLAID);
  const leftOut = params("with").filter((name) => ![grid, ...others].includes(named(outlook, name)));
  const whyLeftOut = (name) => whyApart(named(outlook, name), grid) ?? `At most ${MOST_OVERLAID} grids are compared with it.`;
  const range = rangeOf(grid);
  const shown = await Promise.all([grid, ...others].map((one) => load(one, range, one === grid, optional)));
  const [{ history, forecast, past }] = shown;
  const layers = layersOf(shown);
  const reach = outlook.now + (+hoursAhead() || Infinity) * HOUR;
  const span = {
    from: Math.max(range.from, Math.min(Date.parse(grid.startTime), range.end - DAY)),
    to: Math.max(range.end, Math.min(reach, forecast?.end ?? 0)),
  };
  const gap = forecast && !others.length && { start: range.end, end: forecast.start, label: `No data for ${length(forecast.start - range.end)}` };
  const ids = others.map((other) => other.id);
  const remarks = notes([...(forecast?.notes ?? []), grid.refreshError, importsNote([grid, ...others])]);
  return {
    title: grid.name,
    content: [
      el("div", { class: "title" },
        el("div", {}, el("h1", {}, grid.name, flawBadge(grid)), el("p", {}, [grid.name !== grid.id && grid.id, grid.basis, grid.imports, grid.regions.join(", ")].filter(Boolean).join(" · "))),
        el("div", { class: "actions" },
          el("button", { id: "csv", onclick: () => downloadCsv(shown, span) }, "Download CSV"),
          el("a", { class: "button primary", href: linkTo({ view: "plan", grid: grid.id, with: ids, move: ids.length ? "with" : "" }) }, "Plan a job here"))),
      grid.flaw && el("p", { class: "warning" }, `${grid.flaw.reason} It is not ranked.`),
      leftOut.map((name) => el("p", { class: "warning" }, `${named(outlook, name)?.name ?? name} is left out. ${whyLeftOut(name)}`)),
      el("div", { class: "card" }, facts(grid, outlook)),
      card("History and forecast", el("div", { class: "controls" }, rangePicker(grid, range), overlayPicker(comparable, others)),
        chips(others),
        layers.length
          ? chart({ id: "intensity", label: `Carbon intensity of ${grid.name}`, unit: UNIT, now: outlook.now, layers, gap, ...span })
          : el("p", { class: "state" }, "There is nothing to draw in this range."),
        forecast?.explanation && el("p", { id: "why" }, `Why this forecast: ${forecast.explanation}.`),
        remarks && [el("h3", {}, "Notes"), remarks]),
      el("div", { class: "pair" }, mixCard(grid, history), past),
    ],
  };
}
