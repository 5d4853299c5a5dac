// Plans a job, and draws the choice and its runners-up on their forecasts. It stores no job.
import { ask } from "./api.js";
import { chart, COLOURS } from "./chart.js";
import { amount, card, counted, el, field, figures, notes, percent, select, state, table } from "./dom.js";
import { byName, fullName, gridLink, named, UNIT } from "./grids.js";
import { change, choice, param, params } from "./route.js";
import { intervalName, seriesOf } from "./series.js";
import { duration, HOUR, inZone, length, milliseconds, moment, period, soon, stamp } from "./time.js";

const MOST_LISTED = 10;
const MOST_DRAWN = 4;

const slotsOf = (plan) => plan.slots.map((slot) => ({ start: Date.parse(slot.startTime), end: Date.parse(slot.endTime) }));
const meanOf = (plan) => plan.meanIntensity ?? 0; // JSON leaves a zero out.

function when(plan) {
  const slots = slotsOf(plan);
  return period(slots[0].start, slots.at(-1).end) + (slots.length > 1 ? `, with ${counted(slots.length - 1, "pause")}` : "");
}

function jobOf(outlook) {
  const number = (name, usual) => (param(name) && Number.isFinite(+param(name)) ? +param(name) : usual);
  const usable = outlook.grids.filter((grid) => grid.endTime).sort(byName);
  const preferred = [...params("pin").map((id) => outlook.byId.get(id)), ...usable].find((grid) => grid && !grid.flaw);
  const home = param("grid") ? named(outlook, param("grid")) : (preferred ?? usable[0]);
  const others = usable.filter((grid) => grid !== home && grid.basis === home?.basis && !grid.flaw);
  const among = (name) => others.filter((grid) => params(name).some((one) => named(outlook, one) === grid));
  const moves = {
    "": ["Nowhere", []],
    ...(among("with").length && { with: ["Compared grids", among("with")] }),
    ...(among("pin").length && { pin: ["Pinned grids", among("pin")] }),
    any: ["Any ranked grid", others],
  };
  const move = choice("move", Object.keys(moves), "");
  return { usable, home, moves, move, runs: number("runs", 3), within: number("within", 24), kw: number("kw", 10), pause: !["", "0", "false", "off"].includes(param("pause")) };
}

const entered = (form) => ({ pause: "", ...Object.fromEntries(new FormData(form)) });

function jobForm(job) {
  function onsubmit(event) {
    event.preventDefault();
    change(entered(event.target));
  }
  const number = (name, min, max) => el("input", { id: name, name, type: "number", value: job[name], min, max, step: "any", required: true });
  return el("form", { class: "card controls", onsubmit },
    field("Would run on", select({ id: "grid", name: "grid" }, job.usable.map((grid) => [grid.id, fullName(grid)]), job.home.id)),
    field("May move to", select({ id: "move", name: "move" }, Object.entries(job.moves).map(([move, [label]]) => [move, label]), job.move)),
    field("Runs for (h)", number("runs", 0.02, 504)),
    field("Ends within (h)", number("within", 0.02, 504)),
    field("Power (kW)", number("kw", 0)),
    el("label", { class: "check" }, el("input", { id: "pause", name: "pause", type: "checkbox", checked: job.pause }), "May pause"),
    el("button", { id: "plan", class: "primary" }, "Plan"));
}

// A grid's current forecast may end before the deadline, so this takes the one that the job is planned on.
async function plannedOn(grid, spec) {
  const { schedule } = await ask("Schedule", { job: { ...spec, grids: [grid] }, includeForecast: true });
  return seriesOf(schedule.forecast);
}

async function planChart({ plan, runNow, runnersUp = [], forecast }, job, spec, outlook) {
  const drawn = [plan, ...runnersUp].slice(0, MOST_DRAWN);
  const gridOf = (one) => outlook.byId.get(one.grid);
  const curves = await Promise.all(drawn.map((one) => (one === plan ? seriesOf(forecast) : one.grid !== plan.grid && plannedOn(one.grid, spec))));
  const place = (n) => (curves.filter(Boolean).length > 1 ? `${n + 1}. ` : "");
  const lines = drawn.map((one, n) => curves[n] && { kind: "line", series: curves[n], colour: COLOURS[n], label: place(n) + gridOf(one).name });
  const interval = curves[0].upper && { kind: "band", series: curves[0], colour: COLOURS[0], label: intervalName(forecast.interval) };
  const slots = drawn.flatMap((one, n) =>
    slotsOf(one).map((slot, part) => ({ ...slot, level: meanOf(one), colour: COLOURS[n], chosen: !n, label: !part && (n ? `${n + 1}` : "Run here") })));
  // Staying put is drawn only on its own grid's curve: a dirtier grid's would flatten the rest.
  const atOnce = runNow && runNow.grid === plan.grid && when(runNow) !== when(plan)
    ? slotsOf(runNow).map((slot) => ({ ...slot, level: meanOf(runNow), colour: "var(--faint)", label: "At once" }))
    : [];
  const range = { from: outlook.start, to: outlook.now + job.within * HOUR };
  const layers = [interval, ...lines.reverse()].filter(Boolean);
  return chart({ id: "planned", label: "The job on the forecasts", unit: UNIT, layers, slots: [...atOnce, ...slots.reverse()], ...range });
}

// The best times before and after the plan's, on its own grid. There is none where the job does not fit.
async function otherTimes({ plan, runNow }, { within, ...job }, now) {
  const slots = slotsOf(plan);
  const [start, end, deadline] = [slots[0].start, slots.at(-1).end, now + milliseconds(within)];
  const fits = (from, to) => to - from >= milliseconds(job.duration);
  const windows = [
    fits(now, start) && { deadlineTime: stamp(start) },
    fits(end, deadline) && { earliestStartTime: stamp(end), deadlineTime: stamp(deadline) },
  ];
  const answers = await Promise.allSettled(windows.filter(Boolean).map((window) => ask("Schedule", { job: { ...job, ...window, grids: [plan.grid] } })));
  const plans = answers.filter((one) => one.value).map((one) => one.value.schedule.plan);
  return plans.map((one) => ({ ...one, savingPercent: runNow && 100 * (1 - meanOf(one) / meanOf(runNow)) })).sort((a, b) => meanOf(a) - meanOf(b));
}

async function answer(job, outlook) {
  // A grid that is not ranked is planned on only where there is no other.
  const others = job.moves[job.move][1];
  const grids = (job.home.flaw && others.length ? others : [job.home, ...others]).map((grid) => grid.id);
  const spec = { grids, duration: duration(job.runs * HOUR), within: duration(job.within * HOUR), powerKw: job.kw, interruptible: job.pause };
  const { schedule: found } = await ask("Schedule", { job: spec, includeForecast: true });
  const schedule = grids[0] === job.home.id ? found : { ...found, runNow: undefined }; // Savings are against staying at home.
  const { plan, runNow, errors = [] } = schedule;
  const runnersUp = schedule.runnersUp ?? (await otherTimes(schedule, spec, outlook.now));
  const chosen = outlook.byId.get(plan.grid);
  const listed = runnersUp.slice(0, MOST_LISTED);
  const columns = [
    ["Grid", (one) => [`${runnersUp.indexOf(one) + 2}. `, gridLink(outlook.byId.get(one.grid))]],
    ["Best time", when, "wide"],
    [UNIT, (one) => amount(meanOf(one)), "number"],
    ["kgCO₂eq", (one) => amount(one.emissionsKg, 2), "number"],
    ...(runNow ? [["Saving", (one) => percent(one.savingPercent), "number"]] : []),
  ];
  const whichListed = schedule.runnersUp
    ? `The best time on ${listed.length < runnersUp.length ? `${listed.length} of ` : ""}${counted(runnersUp.length, "other grid")}`
    : "The best time before it, and after it";
  const remarks = notes([...(schedule.notes ?? []), ...errors.map(({ location, error }) => `${location} is not ranked: ${error.message}`)]);
  return [
    card(el("span", { id: "answer" }, "Run on ", gridLink(chosen), `, ${when(plan)}`), null,
      figures([
        runNow && ["Saving", percent(plan.savingPercent), `against starting at once on ${job.home.name}`],
        ["Mean intensity", amount(meanOf(plan)), `${UNIT}${runNow ? `, against ${amount(meanOf(runNow))}` : ""}`],
        ["Emissions", amount(plan.emissionsKg, 2), `kgCO₂eq${runNow ? `, against ${amount(runNow.emissionsKg, 2)}` : ""}`],
        ["Deadline", (job.within < 6 * 24 ? soon : moment)(outlook.now + job.within * HOUR), `in ${length(job.within * HOUR)}`],
      ]),
      await planChart({ ...schedule, runnersUp }, job, spec, outlook),
      plan.slots.length > 1 && [el("h3", {}, "It runs"), notes(slotsOf(plan).map(({ start, end }) => period(start, end)))],
      remarks && [el("h3", {}, "Notes"), remarks]),
    listed.length > 0 && card("Runners-up", el("p", { class: "aside" }, whichListed), table(columns, listed)),
  ];
}

export async function view(outlook) {
  const job = jobOf(outlook);
  if (!job.home?.endTime) return { content: state("There is nothing to plan on", param("grid") ? `No observations of “${param("grid")}” are stored.` : "No grid has observations yet.") };
  // A job that cannot be placed leaves the form on the page, to be corrected.
  const result = await answer(job, outlook).catch((error) => {
    if (!error.status || error.status === 401) throw error;
    return el("p", { class: "warning", role: "alert" }, `No plan: ${inZone(error.message)}`);
  });
  const form = jobForm(job);
  return {
    title: "Plan a job",
    unsent: () => entered(form),
    content: [
      el("div", { class: "title" }, el("div", {}, el("h1", {}, "Plan a job"), el("p", {}, "The cleanest time and grid before a deadline. No job is stored or run."))),
      form,
      job.home.flaw && el("p", { class: "warning" }, `${job.home.name}: ${job.home.flaw.reason} ${job.moves[job.move][1].length ? "It is left out." : "Treat its plan with care."}`),
      result,
    ],
  };
}
