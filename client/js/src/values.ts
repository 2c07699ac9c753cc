import * as wire from "./wire.js";

export interface Account {
  kind: "account";
  balance: bigint;
  /** The sum of its holds. What is available is the balance less this. */
  held: bigint;
  floor: bigint | "none";
}

export interface TextValue {
  kind: "text";
  bytes: Uint8Array;
  /** The bytes as a string, unless they are not UTF-8. */
  text: string | undefined;
  expiresInMs: number | undefined;
}

export interface Hold {
  kind: "hold";
  held: bigint;
  /** The key of its account. */
  heldOn: string;
  expiresInMs: number | undefined;
}

/** What a key holds. */
export type Value = Account | TextValue | Hold;

/** One key of a scan. */
export type Entry = Value & { key: string };

export interface ScanPage {
  entries: Entry[];
  /** Go by this and not by their number, since a page also ends at a size. */
  more: boolean;
}

export interface Sum {
  sum: bigint;
  /** How many accounts that is of. */
  count: number;
}

/** What one commit has done to an account. */
export interface Change {
  /** Its number among its branch's changes. */
  seq: bigint;
  /** The transaction's ID, or "expiry". */
  txn: string;
  time: Date;
  delta: bigint;
  balance: bigint;
  held: bigint;
  /** Up to eight of the transaction's other accounts. */
  others: string[];
  memo: string;
  closed: boolean;
}

export interface HistoryPage {
  /** The newest first. */
  entries: Change[];
  /** The `before` of the next page, unless this is the last. */
  next: string | undefined;
}

/** Where a snapshot stands in a branch's changes. */
export interface Position {
  /** The first change that it lacks. */
  next: bigint;
  /** The later ones that it has already. */
  ahead: bigint[];
}

/** A result is of another operation than was sent, as a repeat's can be under a fingerprint. */
export class ResultMismatch extends Error {}

function need<T>(field: T | undefined): T {
  if (field === undefined) throw new ResultMismatch();
  return field;
}

export function accountOf(key: wire.Key): Account {
  const floor = key.floor === "none" ? key.floor : BigInt(key.floor ?? 0);
  return { kind: "account", balance: BigInt(need(key.balance)), held: BigInt(need(key.held)), floor };
}

export function valueOf(key: wire.Key): Value {
  const expiresInMs = key.expires_in_ms;
  if (key.text !== undefined) return { kind: "text", bytes: new TextEncoder().encode(key.text), text: key.text, expiresInMs };
  if (key.base64 !== undefined) return { kind: "text", bytes: wire.fromBase64(key.base64), text: undefined, expiresInMs };
  if (key.held_on !== undefined) return { kind: "hold", held: BigInt(need(key.held)), heldOn: key.held_on, expiresInMs };
  return accountOf(key);
}

export function foundOf(result: wire.Result): Value | undefined {
  return need(result.found) ? valueOf(result) : undefined;
}

export function availableOf(result: wire.Result): bigint {
  return BigInt(need(result.available));
}

export function scanPageOf(result: wire.Result): ScanPage {
  return { more: need(result.more), entries: need(result.entries).map((entry) => ({ key: entry.key, ...valueOf(entry) })) };
}

export function sumOf(result: wire.Result): Sum {
  return { sum: BigInt(need(result.sum)), count: need(result.count) };
}

export function historyPageOf(result: wire.Result): HistoryPage {
  const entries = need(result.entries).map((entry) => ({
    seq: BigInt(need(entry.seq)),
    txn: need(entry.txn),
    time: new Date(need(entry.time)),
    delta: BigInt(need(entry.delta)),
    balance: BigInt(need(entry.balance)),
    held: BigInt(entry.held ?? 0),
    others: entry.others ?? [],
    memo: entry.memo ?? "",
    closed: entry.deleted ?? false,
  }));
  return { entries, next: result.next };
}

export function positionOf(result: wire.Result): Position {
  return { next: BigInt(need(result.position)), ahead: need(result.ahead).map(BigInt) };
}
