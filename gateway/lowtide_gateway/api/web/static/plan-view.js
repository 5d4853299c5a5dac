// Plans a job, and draws the choice and its runners-up on their forecasts. It stores no job.
import { ask } from "./api.js";
import { chart, COLOURS } from "./chart.js";
import { amount, card, counted, el, field, figures, notes, percent, select, state, table } from "./dom.js";
import { byName, fullName, gridLink, named, UNIT, whyApart } from "./grids.js";
import { change, choice, param, params } from "./route.js";
import { intervalName, seriesOf } from "./series.js";
import { duration, HOUR, inZone, length, milliseconds, moment, period, soon, stamp, zone } from "./time.js";

const MOST_LISTED = 10;
const MOST_DRAWN = 4;
const SAME_PLAN_MILLISECONDS = 60e3; // For this long, an address is planned from the time that it states.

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
  if (!home?.endTime) return;
  const moves = {
    "": ["Nowhere", []],
    ...(params("with").length && { with: ["Compared grids", params("with")] }),
    ...(params("pin").length && { pin: ["Pinned grids", params("pin")] }),
    any: ["Any ranked grid", usable.filter((grid) => grid.basis === home.basis).map((grid) => grid.id)],
  };
  const move = choice("move", Object.keys(moves), "");
  const offered = moves[move][1].map((name) => ({ name, grid: named(outlook, name) })).filter(({ grid }) => grid !== home);
  const whyNot = ({ grid }) => whyApart(grid, home) ?? grid.flaw?.reason;
  const others = [...new Set(offered.filter((one) => !whyNot(one)).map((one) => one.grid))];
  const leftOut = offered.filter(whyNot).map((one) => `${one.grid?.name ?? one.name} is left out. ${whyNot(one)}`);

  // The deadline counts from when the address was first planned, so that it does not slide.
  const at = Date.parse(param("at")) < outlook.now ? Date.parse(param("at")) : outlook.now;
  const isAnew = outlook.now - at > SAME_PLAN_MILLISECONDS;
  const within = Math.max(0, Math.min(number("within", 24), 1e6));
  const timing = { at, isAnew, earliest: isAnew ? outlook.now : at, within, deadline: at + Math.round((within * HOUR) / 1e3) * 1e3 };
  return { usable, home, moves, move, others, leftOut, ...timing, runs: number("runs", 3), kw: number("kw", 10), pause: !["", "0", "false", "off"].includes(param("pause")) };
}

const entered = (form) => ({ at: "", pause: "", ...Object.fromEntries(new FormData(form)) });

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

function odds({ chancePercent: chance, savingLowerPercent: lower, savingUpperPercent: upper }) {
  if (chance === undefined) return;
  const words = `Its chance of beating a start at once is ${chance > 99 ? "over 99" : Math.round(chance)}%.`;
  return el("p", { id: "odds" }, `${words} Nine times in ten, it saves ${percent(lower)} to ${percent(upper)} of the emissions.`);
}

const noPlan = (reason) => el("p", { class: "warning", role: "alert" }, `No plan: ${inZone(reason)}`);

// A job that cannot be placed is an answer too: its `refusal`.
const scheduled = (request) =>
  ask("Schedule", request).catch((error) => ([400, 404].includes(error.status) ? { refusal: error.message } : Promise.reject(error)));

// A grid's current forecast may end before the deadline, so this takes the one that the job is planned on.
async function plannedOn(grid, spec) {
  const { schedule } = await ask("Schedule", { job: { ...spec, grids: [grid] }, includeForecast: true });
  return seriesOf(schedule.forecast);
}

async function planChart({ plan, runNow, runnersUp = [], forecast }, job, spec, outlook, optional) {
  const drawn = [plan, ...runnersUp].slice(0, MOST_DRAWN);
  const gridOf = (one) => outlook.byId.get(one.grid);
  const curveOf = (one) => one.grid !== plan.grid && optional(`the forecast of ${gridOf(one).name}`, plannedOn(one.grid, spec));
  const curves = await Promise.all(drawn.map((one) => (one === plan ? seriesOf(forecast) : curveOf(one))));
  const place = (n) => (curves.filter(Boolean).length > 1 ? `${n + 1}. ` : "");
  const lines = drawn.map((one, n) => curves[n] && { kind: "line", series: curves[n], colour: COLOURS[n], label: place(n) + gridOf(one).name });
  const interval = curves[0].upper && { kind: "band", series: curves[0], colour: COLOURS[0], label: intervalName(forecast.interval) };
  const slots = drawn.flatMap((one, n) =>
    slotsOf(one).map((slot, part) => ({ ...slot, level: meanOf(one), colour: COLOURS[n], chosen: !n, label: !part && (n ? `${n + 1}` : "Run here") })));
  // Staying put is drawn only on its own grid's curve: a dirtier grid's would flatten the rest.
  const atOnce = runNow && runNow.grid === plan.grid && when(runNow) !== when(plan)
    ? slotsOf(runNow).map((slot) => ({ ...slot, level: meanOf(runNow), colour: "var(--faint)", label: "At once" }))
    : [];
  const range = { from: outlook.start, to: job.deadline };
  const layers = [interval, ...lines.reverse()].filter(Boolean);
  return chart({ id: "planned", label: "The job on the forecasts", unit: UNIT, layers, slots: [...atOnce, ...slots.reverse()], ...range });
}

// The best times before and after the plan's, on its own grid. There is none where the job does not fit.
async function otherTimes({ plan, runNow }, spec, { earliest, deadline }) {
  const slots = slotsOf(plan);
  const [start, end] = [slots[0].start, slots.at(-1).end];
  const fits = (from, to) => to - from >= milliseconds(spec.duration);
  const windows = [
    fits(earliest, start) && { deadlineTime: stamp(start) },
    fits(end, deadline) && { earliestStartTime: stamp(end) },
  ];
  const answers = await Promise.all(windows.filter(Boolean).map((window) => scheduled({ job: { ...spec, ...window, grids: [plan.grid] } })));
  const plans = answers.flatMap(({ schedule }) => schedule?.plan ?? []);
  return plans.map((one) => ({ ...one, savingPercent: runNow && 100 * (1 - meanOf(one) / meanOf(runNow)) })).sort((a, b) => meanOf(a) - meanOf(b));
}

async function answer(job, outlook, optional) {
  if (job.isAnew && job.deadline <= outlook.now) return noPlan("its deadline has passed.");
  // A grid that is not ranked is planned on only where there is no other.
  const grids = (job.home.flaw && job.others.length ? job.others : [job.home, ...job.others]).map((grid) => grid.id);
  const times = { earliestStartTime: job.isAnew ? undefined : stamp(job.at), deadlineTime: stamp(job.deadline) };
  const spec = { grids, duration: duration(job.runs * HOUR), ...times, powerKw: job.kw, interruptible: job.pause };
  const { schedule: found, refusal } = (await optional("the plan", scheduled({ job: spec, includeForecast: true }))) ?? {};
  if (!found) return refusal && noPlan(refusal);
  const schedule = grids[0] === job.home.id ? found : { ...found, runNow: undefined }; // Savings are against staying at home.
  const { plan, runNow, errors = [] } = schedule;
  const runnersUp = schedule.runnersUp ?? (await optional("the runners-up", otherTimes(schedule, spec, job))) ?? [];
  const chosen = outlook.byId.get(plan.grid);
  const listed = runnersUp.filter((one, n) => n < MOST_LISTED || one.grid === job.home.id);
  const columns = [
    ["Grid", (one) => [`${runnersUp.indexOf(one) + 2}. `, gridLink(outlook.byId.get(one.grid)), schedule.runnersUp && one.grid === job.home.id && " (where it would run)"]],
    ["Best time", when, "wide"],
    [UNIT, (one) => amount(meanOf(one)), "number"],
    ["kgCO₂eq", (one) => amount(one.emissionsKg, 2), "number"],
    ...(runNow ? [["Saving", (one) => percent(one.savingPercent), "number"]] : []),
  ];
  const whichListed = schedule.runnersUp
    ? `The best time on ${listed.length < runnersUp.length ? `${listed.length} of ` : ""}${counted(runnersUp.length, "other grid")}`
    : "The best time before it, and after it";
  const remarks = notes([...(schedule.notes ?? []), ...(job.move === "any" ? job.leftOut : []), ...errors.map(({ location, error }) => `${location} is not ranked: ${error.message}`)]);
  return [
    card(el("span", { id: "answer" }, "Run on ", gridLink(chosen), `, ${when(plan)} (${zone.replaceAll("_", " ")})`), null,
      figures([
        runNow && ["Saving", percent(plan.savingPercent), `against starting at once on ${job.home.name}`],
        ["Mean intensity", amount(meanOf(plan)), `${UNIT}${runNow ? `, against ${amount(meanOf(runNow))}` : ""}`],
        ["Emissions", amount(plan.emissionsKg, 2), `kgCO₂eq${runNow ? `, against ${amount(runNow.emissionsKg, 2)}` : ""}`],
        ["Deadline", (job.within < 6 * 24 ? soon : moment)(job.deadline), `in ${length(job.deadline - job.earliest)}`],
      ]),
      runNow && odds(plan),
      await planChart({ ...schedule, runnersUp }, job, spec, outlook, optional),
      plan.slots.length > 1 && [el("h3", {}, "It runs"), notes(slotsOf(plan).map(({ start, end }) => period(start, end)))],
      remarks && [el("h3", {}, "Notes"), remarks]),
    listed.length > 0 && card("Runners-up", el("p", { class: "aside" }, whichListed), table(columns, listed)),
  ];
}

export async function view(outlook, optional) {
  const job = jobOf(outlook);
  if (!job) return { content: state("There is nothing to plan on", param("grid") ? `No observations of “${param("grid")}” are stored.` : "No grid has observations yet.") };
  const warning = (text) => el("p", { class: "warning" }, text);
  const result = el("div", { id: "result" },
    job.isAnew && warning(`This address was first planned on ${moment(job.at)}. Its plan is made anew from the present, for the same deadline: ${moment(job.deadline)}. Press Plan to count the hours from now.`),
    job.home.flaw && warning(`${job.home.name}: ${job.home.flaw.reason} ${job.others.length ? "It is left out." : "Treat its plan with care."}`),
    job.move !== "any" && job.leftOut.map(warning),
    await answer(job, outlook, optional));
  const form = jobForm(job);
  const planned = JSON.stringify(entered(form));
  const unsent = () => JSON.stringify(entered(form)) !== planned && entered(form);
  const outdated = el("p", { id: "outdated", class: "warning", role: "status", hidden: true }, "The form has changed, so the answer below is old. Press Plan.");
  form.oninput = () => (outdated.hidden = !unsent());
  return {
    title: "Plan a job",
    unsent,
    assumed: { grid: param("grid") || job.home.id, at: stamp(job.at).replace(".000", "") },
    content: [
      el("div", { class: "title" }, el("div", {}, el("h1", {}, "Plan a job"), el("p", {}, "The cleanest time and grid before a deadline. No job is stored or run."))),
      form,
      outdated,
      result,
    ],
  };
}
