// Shows each picture that the server sends.

import { graph, sequence } from "./draw.js";

/** @typedef {import("./draw.js").Wait} Wait */
/** @typedef {{id: string, outcome: string, cause: string, steps: import("./draw.js").Step[], cycle: Wait[] | null}} Txn */
/**
 * @typedef {{name: string, role: string, deadlock: string, durable?: boolean, keys?: number, locked?: number,
 *   waiting?: number, events?: {backlog: number}, changes?: {backlog: number}, commits_per_second: number, aborts_per_second: number}} ClusterNode
 */
/** @typedef {{healthy: boolean, problems: string[], warnings: string[], nodes: ClusterNode[], waits: Wait[], txns: Txn[], dropped: number}} Picture */

/** @type {Txn | undefined} The user's choice, which stays after it has left the list. */
let chosen;

/** @type {Map<string, string>} What each part of the page was last drawn from. */
const drawn = new Map();

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(Node | string)} children
 * @returns {HTMLElement}
 */
function html(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

/**
 * Redraws a part only if its data has changed, so that focus and selected text last.
 * @template T
 * @param {string} id
 * @param {T} data
 * @param {(data: T) => (Node | string)[]} draw
 */
function show(id, data, draw) {
  const text = JSON.stringify(data ?? null);
  if (drawn.get(id) !== text) document.getElementById(id)?.replaceChildren(...draw(data));
  drawn.set(id, text);
}

/** @type {(n: number | undefined) => string} */
const count = (n) => Math.round(n ?? 0).toLocaleString("en");

/** @type {(txn: Txn) => string} */
const outcome = (txn) => (txn.outcome === "aborted" && txn.cause ? `aborted: ${txn.cause}` : txn.outcome);

/** @param {Picture} picture */
function showCluster(picture) {
  const coordinators = picture.nodes.filter((n) => n.role === "coordinator");
  /** @type {(rate: (n: ClusterNode) => number) => string} */
  const total = (rate) => count(coordinators.reduce((sum, n) => sum + rate(n), 0));
  show("health", { problems: picture.problems, warnings: picture.warnings }, ({ problems, warnings }) => [
    html("span", problems.length ? "bad" : "good", problems.join("; ") || "healthy"),
    ...warnings.map((warning) => html("span", "", ` · warning: ${warning}`)),
  ]);
  const rates = [
    `${total((n) => n.commits_per_second)} commits/s`,
    `${total((n) => n.aborts_per_second)} aborts/s`,
    `${coordinators.length} coordinator${coordinators.length === 1 ? "" : "s"}`,
    picture.nodes[0]?.deadlock,
    picture.dropped > 0 && `${count(picture.dropped)} messages not seen`,
  ];
  show("rates", rates.filter(Boolean).join(" · "), (text) => [text]);
  const rows = picture.nodes.filter((n) => n.role !== "coordinator").map((n) => [
    n.name, n.role, n.durable ? "durable" : "in memory", count(n.keys), count(n.commits_per_second), count(n.locked), count(n.waiting),
    count((n.events?.backlog ?? 0) + (n.changes?.backlog ?? 0)),
  ]);
  show("branches", rows, () => rows.map((cells) => html("tr", "", ...cells.map((cell) => html("td", "", cell)))));
  show("waits", picture.waits, (waits) => [waits.length ? graph(waits, "") : html("p", "dim", "Nobody is waiting.")]);
}

/** @param {Txn[]} txns */
function showTransactions(txns) {
  chosen = txns.find((t) => t.id === chosen?.id) ?? chosen;
  const current = chosen ?? txns.find((t) => t.cycle) ?? txns[0];
  show("txns", [current?.id, txns.map((t) => t.id + outcome(t))], () => txns.map((txn) => {
    const button = html("button", "", html("span", "", txn.id), html("span", "dim", txn.steps[0].text), html("span", txn.outcome, outcome(txn)));
    button.ariaPressed = String(txn.id === current?.id);
    button.addEventListener("click", () => {
      chosen = txn.id === chosen?.id ? undefined : txn;
      showTransactions(txns);
    });
    return html("li", "", button);
  }));
  show("title", current, (txn) => (txn ? [`${txn.id} `, html("span", txn.outcome, outcome(txn))] : ["Transaction"]));
  show("sequence", current, (txn) => [txn ? sequence(txn.steps) : html("p", "dim", "Run one, say in txbus shell, and its messages appear here.")]);
  show("cycle", current, (txn) => (txn?.cycle ? [html("h2", "", "The cycle that aborting it broke"), graph(txn.cycle, txn.id)] : []));
}

const events = new EventSource("events");
events.addEventListener("message", (event) => {
  /** @type {Picture} */
  const picture = JSON.parse(event.data);
  showCluster(picture);
  showTransactions(picture.txns ?? []);
});
events.addEventListener("error", () => show("health", "lost", () => [html("span", "bad", "the server does not answer")]));
