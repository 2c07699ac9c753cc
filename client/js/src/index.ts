export { Txbus } from "./client.js";
export type { CallOptions, Commit, Connection, Options, Results, RunOptions, UpdatedOnce, WriteOptions } from "./client.js";
export { AbortedError, ResultsLostError, TxbusError, UnknownOutcomeError } from "./errors.js";
export type { AbortCode } from "./errors.js";
export { op } from "./ops.js";
export type { Op } from "./ops.js";
export { escapeName, place } from "./place.js";
export type { Update } from "./update.js";
export type { Account, Change, Entry, HistoryPage, Hold, Position, ScanPage, Sum, TextValue, Value } from "./values.js";
