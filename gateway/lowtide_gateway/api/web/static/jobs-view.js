// The stored jobs, and what they saved by the observed intensity.
import { ask } from "./api.js";
import { amount, badge, card, counted, el, field, figures, percent, select, state, table } from "./dom.js";
import { basisName, gridLink } from "./grids.js";
import { change, param, params } from "./route.js";
import { HOUR, length, milliseconds, moment } from "./time.js";

const MOST_PAGES = 10;
const ROWS = 50;

async function listed(method, name, request) {
  const items = [];
  let pageToken;
  for (let page = 0; page < MOST_PAGES && (!page || pageToken); page++) {
    const answer = await ask(method, { ...request, pageSize: 1000, pageToken });
    items.push(...(answer[name] ?? []));
    pageToken = answer.nextPageToken;
  }
  return { items, isCut: Boolean(pageToken) };
}

function described(job, saving = {}) {
  const plan = job.schedule?.plan ?? {};
  const kilograms = (intensity) => (intensity * saving.powerKw * milliseconds(saving.duration)) / HOUR / 1000;
  return {
    job,
    plan,
    saving,
    grid: saving.grid ?? plan.grid,
    start: Date.parse(saving.startTime ?? plan.slots?.[0].startTime),
    emitted: kilograms(saving.intensity),
    saved: kilograms(saving.baselineIntensity - saving.intensity),
    savedPercent: 100 * (1 - saving.intensity / saving.baselineIntensity),
  };
}

const jobsIn = (rows) => new Set(rows.map((row) => row.saving.id)).size;
const isEstimated = ({ saving }) => saving.estimatedPercent || saving.powerEstimated;

// Emissions on different bases do not add up.
function totals(rows) {
  const byBasis = Map.groupBy(rows.filter((row) => Number.isFinite(row.saved)), (row) => basisName(row.saving.basis));
  return [...byBasis].flatMap(([basis, own]) => {
    const [saved, emitted] = ["saved", "emitted"].map((name) => own.reduce((sum, row) => sum + row[name], 0));
    const guessed = jobsIn(own.filter(isEstimated));
    return [
      ["Saved", `${amount(saved, 1)} kg`, `${percent((100 * saved) / (saved + emitted))} of what starting at once emits`],
      ["Emitted", `${amount(emitted, 1)} kg`, `CO₂eq by ${counted(jobsIn(own), "job")}${guessed ? `, ${amount(guessed)} partly estimated` : ""}; ${basis}`],
    ];
  });
}

function stateBadge({ job, saving }) {
  const run = saving.run ?? job.run;
  if (run?.exitCode) return badge(`failed (${run.exitCode})`);
  const name = job.state.replace("JOB_STATE_", "").toLowerCase();
  return badge(name, name === "planned" || name === "started" ? "live" : "plain");
}

function savingOf({ job, plan, saving, savedPercent }) {
  const remark = (text) => el("small", {}, text);
  if (Number.isFinite(savedPercent)) return [el("b", {}, percent(savedPercent)), isEstimated({ saving }) && remark("estimated")];
  // A job that names no grid is planned against one grid and accounted against another, so its plan's saving would mislead.
  if (job.state === "JOB_STATE_PLANNED") return job.spec.grids ? [percent(plan.savingPercent), remark("expected")] : "–";
  return saving.unknownReason ? remark(saving.unknownReason) : "–";
}

// Each of `chosen` is KEY=VALUE. The labels of the jobs that are shown can be added to them.
function labelFilter(jobs, chosen) {
  const pairs = jobs.flatMap((job) => Object.entries(job.spec.labels ?? {}).map((pair) => pair.join("=")));
  const offered = [...new Set(pairs)].filter((pair) => !chosen.includes(pair)).sort();
  const choose = (label) => change({ label, page: "" });
  const add = select({ id: "label", onchange: (event) => choose([...chosen, event.target.value]) }, [["", "Any"], ...offered.map((pair) => [pair, pair])]);
  const remove = (pair) => el("button", { "aria-label": `Remove the filter ${pair}`, onclick: () => choose(chosen.filter((one) => one !== pair)) }, `${pair} ×`);
  return offered.length + chosen.length > 0 && el("div", { class: "controls" }, offered.length > 0 && field("Label", add), chosen.map(remove));
}

export async function view(outlook, optional) {
  const chosen = params("label").filter((pair) => pair.includes("="));
  const labels = Object.fromEntries(chosen.map((pair) => pair.match(/(.*?)=(.*)/s).slice(1)));
  const [jobs, savings] = await Promise.all([
    optional("the jobs", listed("ListJobs", "jobs", { labels })),
    optional("the savings", listed("ListSavings", "savings", { labels, estimateGaps: true })),
  ]);
  const title = el("div", { class: "title" }, el("div", {}, el("h1", {}, "Jobs"), el("p", {}, "Savings are against starting at once, by the intensity that was observed.")), labelFilter(jobs?.items ?? [], chosen));
  if (!jobs) {
    const sums = savings && !savings.isCut ? totals(savings.items.map((saving) => described({}, saving))) : [];
    return sums.length ? { title: "Jobs", content: [title, el("div", { class: "card" }, figures(sums))] } : undefined;
  }
  if (!jobs.items.length && !chosen.length) {
    const command = el("code", {}, "lowtide run");
    return { title: "Jobs", content: state("No job is stored yet", ["Jobs started with ", command, " or CreateJob appear here, with what they saved."]) };
  }
  const savingsById = Map.groupBy(savings?.items ?? [], (saving) => saving.id); // One for each run.
  const rows = jobs.items.flatMap((job) => (savingsById.get(job.id) ?? [{}]).map((saving) => described(job, saving))).sort((a, b) => b.start - a.start);
  const pages = Math.ceil(rows.length / ROWS);
  const page = Math.max(1, Math.min(pages, parseInt(param("page")) || 1));
  const turn = (id, label, to) => el("button", { id, disabled: to < 1 || to > pages, onclick: () => change({ page: `${to}` }) }, label);
  const columns = [
    ["Job", (row) => el("b", {}, row.job.id)],
    ["State", stateBadge, "state-of"],
    ["Grid", (row) => (outlook?.byId.has(row.grid) ? gridLink(outlook.byId.get(row.grid)) : row.grid)],
    ["Start", (row) => (row.start ? moment(row.start) : "–")],
    ["Runs for", (row) => length(milliseconds(row.saving.duration ?? row.job.spec.duration)), "number"],
    ["Emitted (kg)", (row) => amount(row.emitted, 1), "number"],
    ["Saved (kg)", (row) => amount(row.saved, 1), "number"],
    ["Saving", savingOf, "number"],
  ];
  const waiting = rows.filter((row) => row.job.state === "JOB_STATE_PLANNED").length;
  return {
    title: "Jobs",
    content: [
      title,
      (jobs.isCut || savings?.isCut) && el("p", { class: "warning" }, `Only the first ${counted(jobs.items.length, "job")}, by id, are listed and counted.`),
      el("div", { class: "card" }, figures([...totals(rows), ["Stored", counted(jobs.items.length, "job"), `${amount(waiting)} waiting to start`]])),
      card("Newest first", pages > 1 && el("div", { class: "actions" }, turn("newer", "Newer", page - 1), `${page} of ${pages}`, turn("older", "Older", page + 1)),
        table(columns, rows.slice((page - 1) * ROWS, page * ROWS))),
    ],
  };
}
