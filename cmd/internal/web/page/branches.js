// Draws the table of branches.

import { html } from "./dom.js";
import { duration, fitted, plural } from "./format.js";

/** @typedef {{name: string, waits: number, waited_ns: number, wounds: number}} Contended */
/**
 * @typedef {{process: string, durable: boolean, trouble: string, keys: number, commits_per_second: number, locked: number,
 *   waiting: number, backlog: number, contended: Contended[] | null}} Owner
 */
/** @typedef {{process: string, role: string, following: {caught_up: boolean, entries_behind: number, behind_ns: number} | null}} Standby */
/** @typedef {{name: string, owner: Owner | null, standbys: Standby[] | null}} Branch */

/** @type {[string, "keys" | "commits_per_second" | "locked" | "waiting" | "backlog", string][]} */
const FIGURES = [
  ["Keys", "keys", "Accounts, text values and holds"],
  ["Commits/s", "commits_per_second", "A transaction counts at each of its branches"],
  ["Locked", "locked", "Keys and ranges that have a holder"],
  ["Waiting", "waiting", "Transactions that wait for a lock"],
  ["Backlog", "backlog", "Events and changes that have yet to be stored"],
];

/** @type {[string, (key: Contended) => string][]} */
const SUFFERED = [
  ["Waits", (key) => fitted(key.waits, 1e5)],
  ["Waited", (key) => duration(key.waited_ns / 1e6)],
  ["Wounds", (key) => fitted(key.wounds, 1e5)],
];

/**
 * @param {Owner | null} owner
 * @returns {HTMLElement}
 */
function state(owner) {
  if (!owner) return html("td", "state bad", "no owner");
  if (owner.trouble) return html("td", { class: "state bad", title: owner.trouble }, "in trouble");
  return html("td", { class: "state", title: `owned by ${owner.process}` }, owner.durable ? "durable" : "in memory");
}

/**
 * @param {Standby} standby
 * @returns {[tone: string, text: string]}
 */
function readiness({ role, following }) {
  if (role === "owner") return ["bad", "a second owner"];
  if (role === "claiming" || role === "leaving") return ["dim", role];
  if (!following) return ["dim", "cold"];
  if (following.caught_up) return ["good", "caught up"];
  return ["wait", `${plural(following.entries_behind, "entry", "entries")}, ${duration(following.behind_ns / 1e6)} behind`];
}

/**
 * @param {Standby[]} standbys
 * @returns {HTMLElement}
 */
function standbysCell(standbys) {
  if (!standbys.length) return html("td", "standbys none", "none");
  return html("td", { class: "standbys", "data-label": "Standbys" }, ...standbys.map((standby) => {
    const [tone, text] = readiness(standby);
    return html("span", { class: `standby ${tone}`, title: `${standby.role} in ${standby.process}` }, text);
  }));
}

/**
 * @param {Branch} branch
 * @param {boolean} unfolded
 * @returns {HTMLElement}
 */
function contendedCell({ name, owner }, unfolded) {
  const keys = owner?.contended ?? [];
  if (!keys.length) return html("td", "contended none", owner ? "none" : "–");
  const toggle = html("button", { "data-branch": name, "aria-expanded": String(unfolded) }, unfolded ? "fewer" : `${keys.length - 1} more`);
  return html("td", "contended", ...(unfolded ? keys : keys.slice(0, 1)).map((key, i) => html("div", "suffered",
    html("span", "key", html("code", "", key.name), ...(i === 0 && keys.length > 1 ? [" ", toggle] : [])),
    ...SUFFERED.map(([label, text]) => html("span", { "data-label": label }, text(key))))));
}

/**
 * @param {Branch[]} branches
 * @param {Set<string>} unfolded the branches that show all their contended keys, and not only the worst
 * @returns {HTMLElement}
 */
export function table(branches, unfolded) {
  const head = html("tr", "",
    html("th", "", "Branch"), html("th", "state", "State"), html("th", "standbys", "Standbys"),
    ...FIGURES.map(([label, , title]) => html("th", { class: "figure", title }, label)),
    html("th", "contended", html("div", "suffered", html("span", "key", "Most contended keys"), ...SUFFERED.map(([label]) => html("span", "", label)))));
  const rows = branches.map((branch) => html("tr", "",
    html("th", { scope: "row" }, branch.name), state(branch.owner), standbysCell(branch.standbys ?? []),
    ...FIGURES.map(([label, field]) => html("td", { class: "figure", "data-label": label }, branch.owner ? fitted(branch.owner[field], 1e7) : "–")),
    contendedCell(branch, unfolded.has(branch.name))));
  return html("table", "", html("thead", "", head), html("tbody", "", ...rows));
}
