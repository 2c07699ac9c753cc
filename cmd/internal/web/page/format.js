// Writes numbers for people.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const rough = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @type {(n: number) => string} */
export const count = (n) => whole.format(n);

/** @type {(n: number) => string} In five characters at most, such as 12.3K. */
export const compact = (n) => short.format(n);

/** @type {(n: number, limit: number) => string} Exact below a limit, so that it fits a column. */
export const fitted = (n, limit) => (n < limit ? count(n) : compact(n));

/** @type {(n: number) => string} With decimals only if it is small. */
export const measure = (n) => (n < 10 ? rough : whole).format(n);

/** @type {(n: number, one: string, many?: string) => string} */
export const plural = (n, one, many = `${one}s`) => `${count(n)} ${n === 1 ? one : many}`;

/**
 * @param {number} ms
 * @returns {string}
 */
export function duration(ms) {
  if (ms < 999.5) return `${measure(ms)} ms`;
  if (ms < 120e3) return `${measure(ms / 1e3)} s`;
  if (ms < 7200e3) return `${measure(ms / 60e3)} min`;
  return `${measure(ms / 3600e3)} h`;
}
