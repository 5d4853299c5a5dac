// Builds elements. Text only ever becomes text nodes and attribute values, never markup.
import { inZone } from "./time.js";

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === undefined || value === false) continue;
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (name === "style") for (const entry of Object.entries(value)) node.style.setProperty(...entry); // The CSP refuses the attribute.
    else node.setAttribute(name, value === true ? "" : value);
  }
  return fill(node, children);
}

// Children may be nested in arrays. Those that are false, null or undefined are left out.
export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

export const el = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const field = (label, control) => el("label", { class: "field" }, el("span", {}, label), control);
export const badge = (text, kind = "warn") => el("span", { class: `badge ${kind}` }, text);
export const state = (title, ...more) => el("div", { class: "card state" }, el("h1", {}, title), more.map((part) => el("p", {}, part)));
export const card = (title, controls, ...content) =>
  el("section", { class: "card" }, el("div", { class: "card-head" }, el("h2", {}, title), controls), content);

// `options` are pairs of a value and its label.
export const select = (attributes, options, chosen) =>
  el("select", attributes, options.map(([value, label]) => el("option", { value, selected: value === chosen }, label)));

// Each figure is a label, a value and a remark.
export const figures = (entries) =>
  el("dl", { class: "figures" }, entries.filter(Boolean).map(([label, value, remark]) =>
    el("div", {}, el("dt", {}, label), el("dd", {}, el("strong", {}, value), el("small", {}, remark)))));

// Each column is a heading, a function from an item to its cell, and a class. On a phone, rows become blocks.
export const table = (columns, items) =>
  el("table", { class: "list" },
    el("thead", {}, el("tr", {}, columns.map(([heading, , kind]) => el("th", { scope: "col", class: kind }, heading)))),
    el("tbody", {}, items.map((item) =>
      el("tr", {}, columns.map(([heading, cell, kind]) => el("td", { class: kind, "data-label": heading }, cell(item)))))));

export function notes(texts) {
  const distinct = [...new Set(texts.filter(Boolean))];
  return distinct.length > 0 && el("ul", { class: "notes" }, distinct.map((text) => el("li", {}, inZone(text))));
}

// Not toLocaleString, which is slow enough to show in a table of hundreds. Adding 0 turns -0 into 0.
export const amount = (value, decimals = 0) =>
  Number.isFinite(value) ? (+value.toFixed(decimals) + 0).toFixed(decimals).replace(/\B(?=(\d{3})+(\.|$))/g, ",") : "–";
export const percent = (value, decimals = 0) => (Number.isFinite(value) ? `${amount(value, decimals)}%` : "–");
export const counted = (count, noun) => `${amount(count)} ${noun}${count === 1 ? "" : "s"}`;

// Replacing an element drops the keyboard's place, so the element that takes over its id, address or label gets it back.
export function keepingFocus(redraw) {
  const before = document.activeElement;
  redraw();
  if (before.isConnected) return;
  const twin = (key) => before[key] && [...document.querySelectorAll("[id], a, button")].find((one) => one[key] === before[key]);
  const after = twin("id") || twin("href") || twin("ariaLabel") || undefined;
  (after && !after.disabled ? after : document.querySelector("main")).focus({ preventScroll: true });
  if (after?.type === "search") after.setSelectionRange(before.selectionStart, before.selectionEnd);
}
