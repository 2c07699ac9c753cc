// Draws wait-for graphs and sequence diagrams. Text only ever goes into text nodes, so a key cannot be markup.

/** @typedef {{waiter: string, blocker: string, key: string}} Wait */
/** @typedef {{ms: number, from: string, to: string, text: string, tone: string}} Step */
/** @typedef {{x: number, y: number}} Point */

const CHAR_WIDTH = 7.3;

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 * @returns {SVGElement}
 */
function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  node.append(...children);
  return node;
}

/**
 * @param {number} width
 * @param {number} height
 * @param {string} description
 * @param {SVGElement[]} children
 * @returns {SVGElement}
 */
function canvas(width, height, description, children) {
  return svg("svg", { width, height, viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": description }, ...children);
}

/**
 * Text that is cut to fit, and whole in a tooltip.
 * @param {Point} at
 * @param {string} text
 * @param {number} room in characters
 * @param {string} anchor
 * @returns {SVGElement}
 */
function label(at, text, room, anchor) {
  const shown = text.length > room ? `${text.slice(0, room - 1)}…` : text;
  return svg("text", { ...at, class: "label", "text-anchor": anchor }, shown, svg("title", {}, text));
}

/**
 * @param {Point} at its centre
 * @param {string} text
 * @returns {SVGElement}
 */
function box(at, text) {
  const width = Math.min(text.length, 20) * CHAR_WIDTH + 16;
  const name = label({ x: at.x, y: at.y + 4 }, text, 20, "middle");
  name.removeAttribute("class");
  return svg("g", {}, svg("rect", { x: at.x - width / 2, y: at.y - 12, width, height: 24, rx: 5 }), name);
}

/**
 * @param {Point} from
 * @param {Point} via a curve's control point
 * @param {Point} to
 * @returns {SVGElement[]}
 */
function arrow(from, via, to) {
  const degrees = (Math.atan2(to.y - via.y, to.x - via.x) * 180) / Math.PI;
  return [
    svg("path", { d: `M${from.x} ${from.y} Q${via.x} ${via.y} ${to.x} ${to.y}` }),
    svg("polygon", { points: "0,0 -9,-4 -9,4", transform: `translate(${to.x} ${to.y}) rotate(${degrees})` }),
  ];
}

/**
 * Where a line from a box's centre towards a point leaves the box.
 * @param {Point} centre
 * @param {Point} towards
 * @returns {Point}
 */
function edge(centre, towards) {
  const dx = towards.x - centre.x;
  const dy = towards.y - centre.y;
  const share = Math.min(66 / Math.abs(dx), 15 / Math.abs(dy), 0.9);
  return { x: centre.x + dx * share, y: centre.y + dy * share };
}

/**
 * Transactions on a ring, with an arrow from each waiter to its blocker.
 * @param {Wait[]} waits
 * @param {string} victim marked, if it is among them
 * @returns {SVGElement}
 */
export function graph(waits, victim) {
  const names = [...new Set(waits.flatMap((w) => [w.waiter, w.blocker]))];
  const width = 460;
  const height = names.length <= 2 ? 110 : 70 + 30 * names.length;
  /** @type {(name: string) => Point} */
  const place = (name) => {
    const angle = Math.PI + (2 * Math.PI * names.indexOf(name)) / names.length;
    return { x: width / 2 + 150 * Math.cos(angle), y: height / 2 + (height / 2 - 16) * Math.sin(angle) };
  };
  const arrows = waits.map((w) => {
    const [a, b] = [place(w.waiter), place(w.blocker)];
    // Bent to one side, so that two who wait for each other show two arrows.
    const bend = 50 / Math.hypot(b.x - a.x, b.y - a.y);
    const via = { x: (a.x + b.x) / 2 + (b.y - a.y) * bend, y: (a.y + b.y) / 2 - (b.x - a.x) * bend };
    const middle = { x: (a.x + b.x) / 4 + via.x / 2, y: (a.y + b.y) / 4 + via.y / 2 + (via.y > (a.y + b.y) / 2 ? 20 : -12) };
    return svg("g", { class: "wait" }, ...arrow(edge(a, via), via, edge(b, via)), label(middle, w.key, 32, "middle"));
  });
  const boxes = names.map((name) => svg("g", { class: name === victim ? "bad" : "" }, box(place(name), name)));
  return canvas(width, height, waits.map((w) => `${w.waiter} waits for ${w.blocker} on ${w.key}`).join("; "), [...arrows, ...boxes]);
}

/**
 * A column for each node, and a row for each message.
 * @param {Step[]} steps
 * @returns {SVGElement}
 */
export function sequence(steps) {
  /** @type {(step: Step) => string} */
  const sender = (step) => (step.text.startsWith("ABORT deadlock") ? "detector" : step.from);
  const names = [...new Set(steps.flatMap((s) => [sender(s), s.to]))];
  const [left, gap, row] = [150, Math.max(130, 480 / Math.max(names.length - 1, 1)), 34];
  const width = left + gap * (names.length - 1) + 70;
  const height = 50 + row * steps.length;
  /** @type {(name: string) => number} */
  const x = (name) => left + gap * names.indexOf(name);
  const columns = names.flatMap((name) => [
    svg("path", { class: "life", d: `M${x(name)} 26 V${height}` }),
    box({ x: x(name), y: 14 }, name),
  ]);
  const rows = steps.map((s, i) => {
    const [from, to, y] = [x(sender(s)), x(s.to), 62 + row * i];
    const start = Math.min(from, to) + 14;
    return svg("g", { class: s.tone },
      svg("text", { x: 90, y: y + 4, class: "dim", "text-anchor": "end" }, s.ms < 1000 ? `${s.ms.toFixed(2)} ms` : `${(s.ms / 1000).toFixed(1)} s`),
      ...arrow({ x: from, y }, { x: (from + to) / 2, y }, { x: to, y }),
      label({ x: start, y: y - 7 }, s.text, Math.floor((width - start) / CHAR_WIDTH), "start"));
  });
  return canvas(width, height, "The transaction's messages, in order", [...columns, ...rows]);
}
