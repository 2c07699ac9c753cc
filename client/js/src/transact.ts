import { bytesToHex, randomBytes } from "@noble/hashes/utils.js";

import type { Call, Stake } from "./call.js";
import { invalid, ResultsLostError } from "./errors.js";
import { checkOps, type Op } from "./ops.js";
import { ResultMismatch } from "./values.js";
import type { Done, Reply, Request } from "./wire.js";

/** The result of each operation, in their order. */
export type Results<Ops extends readonly Op[]> = { -readonly [I in keyof Ops]: Ops[I] extends Op<infer T> ? T : never };

export interface Commit<R> {
  /** The transaction's ID. */
  txn: string;
  /** The caller's idempotency key had committed, perhaps in an earlier try of this call. The ID and the results are that commit's. */
  repeated: boolean;
  results: R;
}

/** A request without its operations. A `once` of false asks for no idempotency key. */
type RequestOptions = Omit<Request, "ops" | "once"> & { once?: string | false };

/** A whole transaction that is ready to send. */
export interface Prepared {
  ops: readonly Op[];
  request: Request;
  stake: Stake;
}

/** Runs one whole transaction. */
export async function transact<const Ops extends readonly Op[]>(call: Call, given: Ops, options: RequestOptions): Promise<Commit<Results<Ops>>> {
  return (await complete(call, prepare(given, options))) as Commit<Results<Ops>>;
}

/** If the transaction writes, and the options have no idempotency key, it gets one of its own. */
export function prepare(given: readonly Op[], options: RequestOptions): Prepared {
  checkOps(given);
  const ops = [...given]; // the caller may reuse its list
  const request: Request = { ...options, once: options.once === false ? undefined : options.once, ops: ops.map((one) => one.fields) };
  const stake = stakeOf(ops, options);
  if (stake === "own key") request.once = ownKey(ops);
  if (request.once === undefined) request.fingerprint = undefined;
  return { ops, request, stake };
}

/** Takes a transaction to its end, from the reply to its first try if it has had one. */
export async function complete(call: Call, { ops, request, stake }: Prepared, first?: Reply): Promise<Commit<unknown[]>> {
  const reply = await call.settle(request, stake, first);
  return { txn: reply.txn ?? "", repeated: reply.repeated === true && stake !== "own key", results: resultsOf(ops, reply) };
}

function stakeOf(ops: readonly Op[], options: RequestOptions): Stake {
  if (options.dry_run === true || options.read_only === true) return "nothing";
  if (options.once !== undefined && options.once !== false) return "caller's key";
  if (!ops.some((one) => one.effect === "write")) return "nothing";
  return options.once === false ? "no key" : "own key";
}

/** Returns a new idempotency key on a branch that the transaction uses anyway. */
function ownKey(ops: readonly Op[]): string {
  const keys = [...ops.filter((one) => one.effect === "write"), ...ops].map((one) => one.fields.key ?? one.fields.prefix);
  const key = keys.find((one) => typeof one === "string");
  if (key === undefined) throw invalid("no operation names a branch to keep an idempotency key on: give one in once, such as A.event-17");
  return `${key.replace(/\..*/s, "")}.auto/${bytesToHex(randomBytes(16))}`;
}

export function resultsOf(ops: readonly Op[], reply: Done): unknown[] {
  try {
    return ops.map((one, i) => one.decode(reply.results?.[i] ?? {}));
  } catch (error) {
    if (!(error instanceof ResultMismatch)) throw error;
    const code = reply.error?.code === "reply_too_large" ? reply.error.code : "values_lost";
    throw new ResultsLostError(code, reply.error?.message ?? "the first commit under this key had other reads", reply.txn);
  }
}
