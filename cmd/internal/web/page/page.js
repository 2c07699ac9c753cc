// Shows each picture that the server sends, and keeps the user's choices.

import { table } from "./branches.js";
import { charts } from "./charts.js";
import { cycle, queue, sequence } from "./diagrams.js";
import { html, show } from "./dom.js";
import { count, plural } from "./format.js";

/**
 * @typedef {{id: string, outcome: string, cause: string, steps: import("./diagrams.js").Step[], omitted: number,
 *   cycle: import("./diagrams.js").Wait[] | null}} Txn
 */
/**
 * @typedef {{problems: string[], warnings: string[], coordinators: number, deadlock: string, samples: import("./charts.js").Sample[],
 *   branches: import("./branches.js").Branch[], queues: import("./diagrams.js").Queue[], waits: number, txns: Txn[] | null, dropped: number}} Picture
 */

/** @type {Picture | undefined} */
let shown;
let paused = false;
/** @type {Txn | undefined} The user's choice, which stays after it has left the list. */
let chosen;
/** @type {Txn | undefined} What is drawn while the user has chosen none. */
let featured;
/** @type {Set<string>} The branches that show all their contended keys. */
const unfolded = new Set();

/** @param {Picture} picture */
function showHealth({ problems, warnings }) {
  show("health", html("span", problems.length ? "bad" : "good", problems.join("; ") || "healthy"), ...warnings.map((w) => ` · warning: ${w}`));
}

/** @param {Picture} picture */
function showCluster(picture) {
  const facts = [plural(picture.coordinators, "coordinator"), picture.deadlock, picture.dropped > 0 && `${plural(picture.dropped, "message")} not seen`];
  show("cluster", facts.filter(Boolean).join(" · "));
  show("charts", ...charts(picture.samples));
  show("branches", table(picture.branches, unfolded));
}

/** @param {Picture} picture */
function showWaits({ queues, waits }) {
  const unlisted = queues.reduce((rest, q) => rest - q.length, waits);
  show("wait-count", waits ? `· ${plural(waits, "wait")}` : "");
  show("waits", ...queues.map(queue), html("p", "dim", unlisted ? `And ${count(unlisted)} more.` : waits ? "" : "Nobody is waiting."));
}

/** @type {(txn: Txn) => HTMLElement} */
const outcome = (txn) => html("span", txn.outcome, txn.outcome === "aborted" && txn.cause ? `aborted: ${txn.cause}` : txn.outcome);

/**
 * What a transaction has asked of all its branches, or else its first message.
 * @param {Txn} txn
 * @returns {string}
 */
function summary({ steps }) {
  if (!steps[0].asks) return steps[0].text;
  return steps.filter((s) => s.asks).map((s) => s.text.replace(/; PREPARE( and COMMIT| read-only)?$/, "")).join("; ");
}

/**
 * A deadlock's victim, or else the newest. Under load, when the whole list is new, it is the one with the most to see.
 * @param {Txn[]} txns
 * @param {Txn[]} before
 * @returns {Txn | undefined}
 */
function feature(txns, before) {
  const fresh = txns.filter((t) => !before.some((old) => old.id === t.id));
  const ranked = fresh.length > 10 ? fresh.sort((a, b) => b.steps.length - a.steps.length) : txns;
  return txns.find((t) => t.cycle) ?? ranked.at(0);
}

/** @param {Txn[]} txns */
function showTransactions(txns) {
  chosen = txns.find((t) => t.id === chosen?.id) ?? chosen;
  const current = chosen ?? featured;
  const items = txns.map((txn) => html("li", "", html("button", { "data-txn": txn.id, "aria-pressed": String(txn.id === current?.id) },
    html("span", "", txn.id), html("span", { class: "summary dim", title: summary(txn) }, summary(txn)), outcome(txn))));
  show("txns", ...(items.length ? items : [html("li", "dim", "None since this page was opened.")]));
  show("title", ...(current ? [`${current.id} `, outcome(current)] : ["Transaction"]));
  show("sequence", ...(current ? sequence(current.steps, current.omitted) : [html("p", "dim", "Run one, say in txbus shell, and its messages appear here.")]));
  show("cycle", ...(current?.cycle ? [html("h2", "", "The cycle that aborting it broke"), cycle(current.cycle, current.id)] : []));
}

function draw() {
  if (!shown) return;
  showCluster(shown);
  showWaits(shown);
  showTransactions(shown.txns ?? []);
}

document.addEventListener("click", ({ target }) => {
  const button = target instanceof Element ? target.closest("button") : null;
  if (!button) return;
  const { txn, branch } = button.dataset;
  if (txn !== undefined) {
    chosen = txn === chosen?.id ? undefined : shown?.txns?.find((t) => t.id === txn);
  } else if (branch !== undefined) {
    if (!unfolded.delete(branch)) unfolded.add(branch);
  } else if (button.id === "pause") {
    paused = !paused;
    button.ariaPressed = String(paused);
  }
  draw();
});

/** @type {(text: string) => void} */
const complain = (text) => show("health", html("span", "bad", text));

/**
 * An EventSource does not tell why it was refused, so this asks once more.
 * @param {string} address
 * @returns {Promise<boolean>}
 */
async function isUnauthorized(address) {
  const response = await fetch(address).catch(() => undefined);
  await response?.body?.cancel();
  return response?.status === 401;
}

/** @param {string} token */
function follow(token) {
  // Relative, since a proxy may serve the page under any path.
  const address = `events?${new URLSearchParams({ token })}`;
  const events = new EventSource(address);
  events.addEventListener("message", (event) => {
    /** @type {Picture} */
    const picture = JSON.parse(event.data);
    showHealth(picture);
    if (paused) return;
    featured = feature(picture.txns ?? [], shown?.txns ?? []);
    shown = picture;
    draw();
  });
  events.addEventListener("error", async () => {
    complain("the server does not answer");
    if (events.readyState === EventSource.CLOSED && await isUnauthorized(address)) {
      complain("this link's token is wrong, or from an earlier start: open the link that txbus printed when it last started");
    }
  });
}

const token = new URLSearchParams(location.search).get("token");
if (token) follow(token);
else complain("this page needs its token: open the link that txbus printed when it started, or add ?token= and the value of --http-token");
