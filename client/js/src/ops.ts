import { invalid } from "./errors.js";
import * as values from "./values.js";
import { type Fields, type Result, toBase64 } from "./wire.js";

/** One operation, whose result is a T. Make it with {@link op}: its members are not for use, and may change. */
export interface Op<T = unknown> {
  readonly effect: "write" | "read" | "condition";
  readonly fields: Fields;
  readonly decode: (result: Result) => T;
}

const nothing = (): undefined => undefined;

export function condition(fields: Fields): Op<undefined> {
  return { effect: "condition", fields, decode: nothing };
}

function write(fields: Fields): Op<undefined> {
  return { effect: "write", fields, decode: nothing };
}

function read<T>(fields: Fields, decode: (result: Result) => T): Op<T> {
  return { effect: "read", fields, decode };
}

// These four check at run time what the types forbid, for callers in plain JavaScript.

export function checkOps(ops: unknown): void {
  const isOp = (one: unknown) => typeof one === "object" && one !== null && "effect" in one;
  if (!Array.isArray(ops) || !Array.from(ops).every(isOp)) throw invalid('give a list of operations that op has made, such as [op.balance("A.alice")]');
}

function decimal(amount: unknown): string {
  if (typeof amount === "bigint" || Number.isSafeInteger(amount)) return String(amount);
  throw invalid(`an amount must be a bigint, such as 30n, and this is ${typeof amount === "number" ? String(amount) : `of type ${typeof amount}`}`);
}

/** JSON would write NaN or Infinity as null, which stands for no value at all. */
function finite<T>(name: string, value: T): T {
  if (typeof value !== "number" || Number.isFinite(value)) return value;
  throw invalid(`${name} must be a whole number, and this is ${String(value)}`);
}

function content(value: unknown): Fields {
  if (typeof value === "string") return { text: value };
  if (value instanceof Uint8Array) return { base64: toBase64(value) };
  throw invalid(`a value must be a string or a Uint8Array, and this is of type ${typeof value}`);
}

/** The operations. A key is `BRANCH.name`, and an amount is positive. */
export const op = {
  /** Creates an account at zero, unless the key exists. Its floor is 0n, negative, or "none". */
  open: (key: string, floor: bigint | "none" = 0n) => write({ op: "open", key, floor: floor === "none" ? floor : decimal(floor) }),
  /** Creates an account with a balance of zero or more, unless the key exists. */
  create: (key: string, balance: bigint) => write({ op: "create", key, balance: decimal(balance) }),
  /** Removes an account that is at zero and has no holds. */
  close: (key: string) => write({ op: "close", key }),
  /** Adds to an account that exists. */
  credit: (key: string, amount: bigint) => write({ op: "credit", key, amount: decimal(amount) }),
  /** Adds to an account, which it creates if need be. */
  deposit: (key: string, amount: bigint) => write({ op: "deposit", key, amount: decimal(amount) }),
  /** Takes from an account. It may be below its floor until the commit. */
  withdraw: (key: string, amount: bigint) => write({ op: "withdraw", key, amount: decimal(amount) }),

  /** Sets an amount aside on an account, under the new key `as` on the same branch. */
  hold: (key: string, amount: bigint, as: string) => write({ op: "hold", key, amount: decimal(amount), as }),
  /** Withdraws up to what a hold has from its account, frees the rest, and removes the hold. */
  capture: (hold: string, amount: bigint) => write({ op: "capture", key: hold, amount: decimal(amount) }),
  /** Frees all of a hold, and removes it. */
  release: (hold: string) => write({ op: "release", key: hold }),

  /** Writes a text value, which may hold any bytes. */
  set: (key: string, value: string | Uint8Array) => write({ op: "set", key, ...content(value) }),
  /** Removes a text value, if it is there. */
  delete: (key: string) => write({ op: "delete", key }),
  /** Deletes a text value, or releases a hold, this long after the commit: "500ms", "15m" or "7d". */
  expire: (key: string, after: string) => write({ op: "expire", key, after }),
  /** Sends an event on `txbus.events.<subject>`, if and only if the transaction commits. */
  publish: (subject: string, payload: string | Uint8Array, headers?: Readonly<Record<string, string | readonly string[]>>) =>
    write({ op: "publish", subject, ...content(payload), headers: structuredClone(headers) }),

  /** Aborts unless the key is a text value of these bytes, or for a bigint an account with that balance. */
  ifEqual: (key: string, value: string | Uint8Array | bigint) =>
    condition({ op: "if_equal", key, ...(typeof value === "bigint" ? { balance: decimal(value) } : content(value)) }),
  /** Aborts if the key exists. */
  ifAbsent: (key: string) => condition({ op: "if_absent", key }),

  /** Reads an account, and aborts if there is none. */
  balance: (key: string) => read({ op: "balance", key }, values.accountOf),
  /** Reads an account's balance less its holds. */
  available: (key: string) => read({ op: "available", key }, values.availableOf),
  /** Reads any kind of key, and aborts if there is none. */
  get: (key: string) => read({ op: "get", key }, values.valueOf),
  /** Reads any kind of key, and gives undefined if there is none. */
  lookup: (key: string) => read({ op: "lookup", key }, values.foundOf),
  /** Reads the keys that start with a prefix such as "A.user/", in order: all of them, or a page that starts after a key. */
  scan: (prefix: string, page: { after?: string; limit?: number; reverse?: boolean } = {}) =>
    read({ op: "scan", prefix, after: page.after, limit: finite("a page's size", page.limit), reverse: page.reverse }, values.scanPageOf),
  /** Adds up the accounts that start with a prefix. */
  sum: (prefix: string) => read({ op: "sum", prefix }, values.sumOf),
  /** Reads a page of an account's changes: 20 by default, and at most 1,000, before a change's `seq` or a page's `next`. Its branch must keep history. */
  history: (key: string, page: { before?: string | bigint; limit?: number } = {}) =>
    read({
      op: "history", key, before: typeof page.before === "bigint" ? String(page.before) : finite("before", page.before), limit: finite("a page's size", page.limit),
    }, values.historyPageOf),
  /** In a snapshot, reads where that stands in a branch's changes. */
  position: (branch: string) => read({ op: "position", branch }, values.positionOf),
};
