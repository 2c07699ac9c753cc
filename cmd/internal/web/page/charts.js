// Draws the charts of commits, aborts and latency.

import { html, svg } from "./dom.js";
import { compact, duration, measure } from "./format.js";

/** @typedef {{from: number, to: number, commits: number, aborts: number, median: number, p99: number, partial?: boolean}} Sample */
/** @typedef {{ticks: string[], height: (value: number) => number}} Scale Its ticks are evenly spaced from the bottom, and heights go from 0 to 1. */
/** @typedef {{field: "commits" | "aborts" | "median" | "p99", reading: string}} Line */

/** The server keeps no more. */
const MAX_MINUTES = 5;
/** A sample that ended longer ago than this many seconds does not stand for the present. */
const FRESH_SECONDS = 5;

/**
 * From zero to a round number.
 * @param {number[]} values
 * @returns {Scale}
 */
function linear(values) {
  const most = Math.max(1, ...values);
  const power = 10 ** Math.floor(Math.log10(most));
  const top = power * ([1, 2, 3, 4, 6, 8].find((n) => n * power >= most) ?? 10);
  return { ticks: [0, top / 2, top].map(compact), height: (value) => value / top };
}

/**
 * In powers of ten, since a p99 can be a hundred times its median.
 * @param {number[]} values in milliseconds
 * @returns {Scale}
 */
function logarithmic(values) {
  const powers = values.filter((value) => value > 0).map(Math.log10);
  const low = powers.length ? Math.floor(Math.min(...powers)) : 0;
  const decades = Math.max(1, Math.ceil(Math.max(low, ...powers)) - low);
  const step = Math.ceil(decades / 3);
  const steps = Math.ceil(decades / step);
  return {
    ticks: Array.from({ length: steps + 1 }, (_, i) => duration(10 ** (low + i * step))),
    height: (value) => (Math.log10(value) - low) / (steps * step),
  };
}

/**
 * Cuts samples into runs that have no gap in time.
 * @param {Sample[]} samples
 * @returns {Sample[][]}
 */
function runs(samples) {
  /** @type {Sample[][]} */
  const all = [];
  samples.forEach((sample, i) => {
    if (sample.from !== samples[i - 1]?.to) all.push([]);
    all[all.length - 1].push(sample);
  });
  return all;
}

/**
 * @param {Sample[]} samples
 * @param {Line["field"]} field
 * @param {Scale} scale
 * @returns {SVGElement[]} in a plane of seconds and percent
 */
function curve(samples, field, scale) {
  /** @type {(sample: Sample) => string} */
  const y = (sample) => (100 - 100 * scale.height(sample[field])).toFixed(1);
  // A latency of zero says that nothing committed, and has no place on its scale.
  return runs(samples.filter((s) => Number.isFinite(scale.height(s[field])))).flatMap((run) => {
    const [first, last] = [run[0], run[run.length - 1]];
    const d = `M${first.from} ${y(first)} ${run.map((s) => `L${((s.from + s.to) / 2).toFixed(2)} ${y(s)}`).join(" ")} L${last.to} ${y(last)}`;
    return [svg("path", { class: `area ${field}`, d: `${d} V100 H${first.from} Z` }), svg("path", { class: `curve ${field}`, d })];
  });
}

/**
 * @param {string} title
 * @param {Sample[]} samples
 * @param {(values: number[]) => Scale} scaleOf
 * @param {Line[]} lines
 * @returns {HTMLElement}
 */
function chart(title, samples, scaleOf, lines) {
  const minutes = Math.min(MAX_MINUTES, Math.max(1, Math.ceil(-(samples[0]?.from ?? 0) / 60)));
  const seconds = 60 * minutes;
  const scale = scaleOf(lines.flatMap((line) => samples.map((s) => s[line.field])));
  const grid = scale.ticks.map((_, i) => `M${-seconds} ${(100 * i) / (scale.ticks.length - 1)} H0`).join(" ");
  const shades = runs(samples.filter((s) => s.partial)).map((run) =>
    svg("rect", { class: "partial", x: run[0].from, y: 0, width: run[run.length - 1].to - run[0].from, height: 100 }));
  const plot = svg("svg", { viewBox: `${-seconds} 0 ${seconds} 100`, preserveAspectRatio: "none", role: "img", "aria-label": `${title} in the last ${minutes} min` },
    ...shades, svg("path", { class: "grid", d: grid }), ...lines.flatMap((line) => curve(samples, line.field, scale)));
  return html("section", "chart",
    html("h2", "", html("span", "", title), ...lines.map((line) => html("span", `reading ${line.field}`, line.reading))),
    html("div", "values", ...scale.ticks.map((tick) => html("span", "", tick))),
    plot,
    html("div", "times", ...[`${minutes} min ago`, minutes === 1 ? "30 s" : `${minutes / 2} min`, "now"].map((time) => html("span", "", time))));
}

/**
 * @param {Sample[]} samples oldest first
 * @returns {HTMLElement[]}
 */
export function charts(samples) {
  const now = samples.filter((s) => s.to > -FRESH_SECONDS).at(-1);
  /** @type {(n: number | undefined) => string} */
  const rate = (n) => (n === undefined ? "–" : measure(n));
  /** @type {(ms: number | undefined) => string} */
  const time = (ms) => (ms ? duration(ms) : "–");
  return [
    chart("Commits/s", samples, linear, [{ field: "commits", reading: rate(now?.commits) }]),
    chart("Aborts/s", samples, linear, [{ field: "aborts", reading: rate(now?.aborts) }]),
    chart("Latency", samples, logarithmic, [
      { field: "median", reading: `median ${time(now?.median)}` },
      { field: "p99", reading: `p99 ${time(now?.p99)}` },
    ]),
    ...(samples.some((s) => s.partial) ? [html("p", "dim", "Grey: some coordinators are not counted there. Those of other processes are asked only while a page is open.")] : []),
  ];
}
