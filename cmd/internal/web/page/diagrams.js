// Draws queues, cycles and sequence diagrams. Each label and each arrow has a cell of a grid to itself, so the browser
// keeps them apart at any width, and long text wraps.

import { html } from "./dom.js";
import { count, plural } from "./format.js";

/** @typedef {{key: string, blocker: string, length: number, first: string}} Queue */
/** @typedef {{waiter: string, blocker: string, key: string}} Wait */
/** @typedef {{ms: number, from: string, to: string, text: string, tone: string, asks: boolean}} Step */

/** In a sequence diagram a longer name wraps, and does not widen its column. */
const NAME_CHARS = 12;

/**
 * @param {"left" | "right" | "down"} direction
 * @param {string} description
 * @param {string} [style]
 * @returns {HTMLElement}
 */
function arrow(direction, description, style = "") {
  return html("span", { class: `arrow ${direction}`, role: "img", "aria-label": description, style });
}

/**
 * The first waiter and how many others, and an arrow to the one that they wait for.
 * @param {Queue} q
 * @returns {HTMLElement}
 */
export function queue(q) {
  return html("div", "queue",
    html("span", "box waiters", q.first, ...(q.length > 1 ? [html("span", { class: "dim", title: `${count(q.length)} wait in all` }, ` +${count(q.length - 1)}`)] : [])),
    html("span", "label wait", q.key),
    arrow("right", "waits for"),
    html("span", "box blocker", q.blocker));
}

/**
 * A column of transactions. Each waits for the next, and the last for the first.
 * @param {Wait[]} waits in the cycle's order
 * @param {string} victim
 * @returns {HTMLElement}
 */
export function cycle(waits, victim) {
  return html("div", "cycle", ...waits.flatMap((w, i) => [
    html("span", w.waiter === victim ? "box bad" : "box", w.waiter),
    i < waits.length - 1 ? arrow("down", `waits for ${w.blocker}`) : html("span", "turn"),
    html("span", "label wait", `waits on ${w.key}`),
  ]), html("span", { class: "back", role: "img", "aria-label": `for ${waits[0].waiter}` }));
}

/**
 * A column for each node, and a row for each message.
 * @param {Step[]} steps
 * @param {number} omitted how many more there were
 * @returns {HTMLElement[]}
 */
export function sequence(steps, omitted) {
  /** @type {(step: Step) => string} */
  const sender = (step) => (step.text.startsWith("ABORT deadlock") ? "detector" : step.from);
  const names = [...new Set(steps.flatMap((s) => [sender(s), s.to]))];
  // After the times, a node has two tracks of the grid, and its lifeline is the line between them.
  const tracks = names.map((name) => `repeat(2, minmax(${(Math.min(name.length, NAME_CHARS) + 2.5) / 2}ch, 1fr))`);
  /** @type {(name: string) => number} */
  const line = (name) => 3 + 2 * names.indexOf(name);
  const lastLine = 2 + 2 * names.length;
  const columns = names.flatMap((name) => [
    html("span", { class: "life", style: `grid-area: 2 / ${line(name)} / span ${2 * steps.length + 1}` }),
    html("span", { class: "box", style: `grid-area: 1 / ${line(name) - 1} / auto / span 2` }, name),
  ]);
  const rows = steps.map((s, i) => {
    const [from, to, row] = [line(sender(s)), line(s.to), 2 + 2 * i];
    const [left, right] = [Math.min(from, to), Math.max(from, to)];
    // A label starts where its arrow does, unless it has more room if it ends where its arrow does.
    const starts = lastLine - left >= right - 2;
    return html("div", `step ${s.tone}`,
      html("span", { class: "time dim", style: `grid-area: ${row} / 1 / span 2` }, s.ms < 1000 ? `${s.ms.toFixed(2)} ms` : `${(s.ms / 1000).toFixed(1)} s`),
      html("span", { class: starts ? "label" : "label ends", style: `grid-row: ${row}; --columns: ${starts ? `${left} / -1` : `2 / ${right}`}` }, s.text),
      arrow(to < from ? "left" : "right", `from ${sender(s)} to ${s.to}`, `grid-area: ${row + 1} / ${left} / auto / ${right}`));
  });
  const diagram = html("div", { class: "sequence", style: `grid-template-columns: max-content ${tracks.join(" ")}` }, ...columns, ...rows);
  return omitted ? [diagram, html("p", "dim", `And ${plural(omitted, "more message")}.`)] : [diagram];
}
