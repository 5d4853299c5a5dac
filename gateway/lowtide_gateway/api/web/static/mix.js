// The card that shows each source's share of a grid's generation.
import { chart } from "./chart.js";
import { card } from "./dom.js";

// From the bottom up, with the fossil fuels on top. Neighbours differ in lightness as well as in hue.
const SOURCES = {
  nuclear: "#9b86c9",
  geothermal: "#a8483c",
  hydro: "#2468ad",
  biomass: "#4c9a62",
  wind: "#8fd0ea",
  solar: "#f2d04b",
  other: "#b4bcc0",
  gas: "#dd8437",
  oil: "#8c5a3c",
  coal: "#50555c",
};

// Shares, because publishers' units differ. Storage that is charging counts as nothing.
function layersOf(history) {
  const columns = Object.keys(SOURCES).flatMap((source) => history.mix.filter((column) => column.name === source));
  const amountOf = (column, n) => Math.max(0, Number(column.values[n]) || 0);
  const totals = history.values.map((_, n) => columns.reduce((sum, column) => sum + amountOf(column, n), 0));
  let upper = totals.map(() => 0);
  return columns.flatMap((column) => {
    const values = totals.map((total, n) => (100 * amountOf(column, n)) / total);
    if (!values.some((share) => share > 0)) return [];
    const lower = upper;
    upper = lower.map((base, n) => base + values[n]);
    return { kind: "area", label: column.name, colour: SOURCES[column.name], series: { ...history, values, lower, upper } };
  });
}

export function mixCard(grid, history) {
  const layers = history?.mix ? layersOf(history) : [];
  if (!layers.length) return;
  const range = { from: history.start, to: history.end };
  return card("Generation mix", null,
    chart({ id: "mix", label: `Generation mix of ${grid.name}`, unit: "% of generation", suffix: "%", ceiling: 100, layers, ...range }));
}
