import type { Call } from "./call.js";
import { ReadWriteSet, type Update } from "./readwriteset.js";
import { AbortedError } from "./errors.js";
import { op, type Op } from "./ops.js";
import { transact } from "./transact.js";

/** A repeat has no value, since its function has not seen what the first did. */
export type UpdatedOnce<T> = { repeated: false; txn: string; value: T } | { repeated: true; txn: string };

interface RequestOptions {
  once?: string;
  fingerprint?: string;
  memo?: string;
}

/** A coordinator finds these before it looks at any condition or idempotency key. */
const FOUND_EARLY: readonly string[] = ["invalid", "over_a_limit", "unknown_branch"];

/** A key has changed since it was read. */
class Conflict extends Error {
  constructor(readonly unmet: AbortedError) {
    super();
  }
}

export async function runUpdate<T>(call: Call, fn: (tx: Update) => T | Promise<T>, given: RequestOptions): Promise<UpdatedOnce<T>> {
  // Each run has other operations. A random key has the fingerprint too, so that updateOnce can repeat under it.
  const options = { ...given, fingerprint: `update ${given.fingerprint ?? ""}` };
  for (let tries = 0; ; tries++) {
    try {
      return await attempt(call, fn, options);
    } catch (error) {
      if (!(error instanceof Conflict)) throw error;
      const { key, message } = error.unmet;
      if (!(await call.pause(tries))) throw new AbortedError({ code: "busy", message: `busy: what the update reads keeps changing: ${message}`, key, retryable: true });
    }
  }
}

async function attempt<T>(call: Call, fn: (tx: Update) => T | Promise<T>, options: RequestOptions): Promise<UpdatedOnce<T>> {
  const run = new ReadWriteSet(async (key) => (await transact(call, [op.lookup(key)], {})).results[0]);
  const [ran] = await Promise.allSettled([(async () => fn(run.update))()]);
  const { conditions, failure } = await run.end();
  let reason: unknown = ran.status === "rejected" ? ran.reason : failure?.reason;
  if (ran.status === "fulfilled" && !failure) {
    try {
      const { txn, repeated } = await commit(call, conditions, run.writes, options);
      return repeated ? { repeated, txn } : { repeated, txn, value: ran.value };
    } catch (error) {
      if (!(error instanceof AbortedError && FOUND_EARLY.includes(error.code))) throw error;
      reason = error;
    }
  }
  // The failure may come of values that were never true together, or of what the first commit under this key has left.
  if (conditions.length > 1) await commit(call, conditions, [], {});
  if (options.once !== undefined) {
    const { txn, repeated } = await transact(call, [], { once: options.once, fingerprint: options.fingerprint, dry_run: true });
    if (repeated) return { repeated, txn };
  }
  throw reason;
}

/** The conditions come first, so a write fails at its branch only if all of them hold. An error's index counts the writes alone. */
async function commit(call: Call, conditions: Op[], writes: Op[], options: RequestOptions): Promise<{ txn: string; repeated: boolean }> {
  try {
    return await transact(call, [...conditions, ...writes], options);
  } catch (error) {
    if (!(error instanceof AbortedError) || error.index === undefined) throw error;
    const { code, message, key, retryable } = error;
    const index = error.index - conditions.length;
    if (index < 0 && code === "condition_not_met") throw new Conflict(error);
    throw new AbortedError({ code, message, key, retryable, index: index < 0 ? undefined : index });
  }
}
