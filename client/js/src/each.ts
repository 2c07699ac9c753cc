import { type Call, firstWait } from "./call.js";
import { AbortedError } from "./errors.js";
import { failed, type Transport } from "./transport.js";
import { type Commit, complete, type Prepared } from "./transact.js";
import type { Reply } from "./wire.js";

// A coordinator's limits on a batch. Its reply must have room for WRAP_BYTES, and BARE_BYTES for each transaction.
const [MAX_BATCH, MAX_REQUEST_BYTES] = [1000, 8 << 20];
const [WRAP_BYTES, BARE_BYTES] = [32, 224];

/** How many transactions of one call are in flight. */
const AT_ONCE = 4 * MAX_BATCH;

export type Outcome = PromiseSettledResult<Commit<unknown[]>>;

interface Member extends Prepared {
  /** Its index in the caller's list. */
  index: number;
  /** What it adds to a batch. */
  bytes: number;
}

/**
 * Runs independent transactions. Only their first tries share messages: each goes on alone from there, just as in `run`, so one that
 * waits for a lock holds up no other's retry. Whatever `prepare` throws is that transaction's outcome.
 */
export async function runEach<T>(call: Call, transport: Transport, given: readonly T[], prepare: (one: T) => Prepared): Promise<Outcome[]> {
  const outcomes = new Array<Outcome>(given.length);
  const members: Member[] = [];
  const encoder = new TextEncoder();
  for (const [index, one] of given.entries()) {
    try {
      const prepared = prepare(one);
      members.push({ ...prepared, index, bytes: encoder.encode(JSON.stringify(prepared.request)).length + ",".length });
    } catch (reason) {
      outcomes[index] = { status: "rejected", reason };
    }
  }

  const runBatch = async (batch: Member[]) => {
    const replies = await tryTogether(call, transport, batch);
    await Promise.all(batch.map(async (member, i) => {
      const [outcome] = await Promise.allSettled([complete(call, member, replies[i])]);
      outcomes[member.index] = outcome;
    }));
  };
  for (let from = 0; from < members.length; from += AT_ONCE) {
    const some = members.slice(from, from + AT_ONCE);
    if (from > 0 && call.isOverdue()) {
      const { error } = failed("aborted", "the call's time was up before this transaction's turn", true);
      for (const { index } of some) outcomes[index] = { status: "rejected", reason: new AbortedError(error) };
    } else {
      await Promise.all(batchesOf(some, transport.maxPayload).map(runBatch));
    }
  }
  return outcomes;
}

/** Packs members into batches that a coordinator takes. Those of one batch wait equally long for a first try. */
function batchesOf(members: readonly Member[], maxPayload: number): Member[][] {
  const most = Math.min(MAX_BATCH, Math.floor((maxPayload - WRAP_BYTES) / BARE_BYTES));
  const room = Math.min(maxPayload, MAX_REQUEST_BYTES) - '{"each":[]}'.length;
  const batches: Member[][] = [];
  const filling = new Map<number, { batch: Member[]; bytes: number }>();
  for (const member of members) {
    let last = filling.get(firstWait(member.stake));
    if (!last || last.batch.length >= most || last.bytes + member.bytes > room) {
      last = { batch: [], bytes: 0 };
      filling.set(firstWait(member.stake), last);
      batches.push(last.batch);
    }
    last.batch.push(member);
    last.bytes += member.bytes;
  }
  return batches;
}

/** Returns the reply to each member's first try. It gives none for a member that has had no effect, and should start alone. */
async function tryTogether(call: Call, transport: Transport, batch: readonly Member[]): Promise<(Reply | undefined)[]> {
  const [first, second] = batch;
  if (!first || !second) return [];
  const reply = await transport.request({ each: batch.map((member) => member.request) }, call.within(firstWait(first.stake)), first.stake !== "no key");
  if (reply.outcome !== "each") {
    // The batch is refused for one malformed member, or by a coordinator that takes no such batch. That says nothing of the others.
    const refused = reply.outcome === "aborted" && !reply.error.retryable;
    return refused ? [] : batch.map(() => reply);
  }
  return batch.map((member, i) => {
    const own = reply.replies[i] ?? failed("unknown", "the reply to its batch leaves it out", true);
    // Alone, its results have a whole message to themselves.
    return member.stake === "nothing" && own.error?.code === "reply_too_large" ? undefined : own;
  });
}
