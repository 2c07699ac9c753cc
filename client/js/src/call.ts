import { AbortedError, UnknownOutcomeError } from "./errors.js";
import { LEAST_WAIT_MS, type Transport } from "./transport.js";
import { type Done, isDone, type Reply, type Request } from "./wire.js";

/** A try is given up after this long, and each later one after twice as long as the last. */
const FIRST_WAIT_MS = 2000;
const [FIRST_PAUSE_MS, LONGEST_PAUSE_MS] = [8, 1000];

const KEY_REUSED = "idempotency_key_reused";

/**
 * What is at stake in sending a request twice. Either it writes nothing, or it writes: under no idempotency key, under the caller's, or
 * under a random one that only this call knows.
 */
export type Stake = "nothing" | "no key" | "caller's key" | "own key";

/** How long to wait for a first try. What cannot be sent again gets all the time there is. */
export function firstWait(stake: Stake): number {
  return stake === "no key" ? Infinity : FIRST_WAIT_MS;
}

/** The requests of one call of the API, which share its time. */
export class Call {
  private readonly deadline: number;

  constructor(
    private readonly transport: Transport,
    timeoutMs: number,
  ) {
    this.deadline = performance.now() + timeoutMs;
  }

  /**
   * Returns the reply to a request that has done what it asked for. It throws an AbortedError only if no try can ever commit.
   * `first` is the reply to a first try that has been made already.
   */
  async settle(request: Request, stake: Stake, first?: Reply): Promise<Done> {
    const { reply, inDoubt } = await this.retry(request, stake, first);
    if (isDone(reply)) return reply;
    if (!inDoubt || (stake === "caller's key" && reply.error.code === KEY_REUSED)) throw new AbortedError(reply.error);
    // An earlier try may still be on its way, and commit where this one could not. Committing an empty transaction
    // under its key rules that out, or else shows that it has committed.
    if (stake === "own key" && reply.outcome === "aborted" && !reply.error.retryable) {
      const { reply: closing } = await this.retry({ once: request.once, ops: [] }, stake);
      if (isDone(closing)) throw new AbortedError(reply.error);
      if (closing.error.code === KEY_REUSED) {
        const { reply: repeat } = await this.retry(request, stake);
        if (isDone(repeat)) return repeat;
      }
    }
    const earlier = reply.outcome === "aborted" ? "an earlier try may yet commit, though the last had no effect: " : "";
    throw new UnknownOutcomeError(earlier + reply.error.message, request.once);
  }

  /** Sends a request until another try would not help or not be safe. `inDoubt` tells that some try may commit. */
  private async retry(request: Request, stake: Stake, first?: Reply): Promise<{ reply: Reply; inDoubt: boolean }> {
    let inDoubt = false;
    let waitMs = firstWait(stake);
    for (let tries = 0; ; tries++) {
      const reply = tries === 0 && first ? first : await this.transport.request(request, this.within(waitMs), stake !== "no key");
      if (reply.outcome === "unknown") {
        inDoubt = stake !== "nothing";
        waitMs *= 2;
      }
      if (isDone(reply) || !reply.error.retryable || (inDoubt && stake === "no key") || !(await this.pause(tries))) return { reply, inDoubt };
    }
  }

  /** Limits a try's wait to what the call has left. */
  within(waitMs: number): number {
    return Math.min(waitMs, Math.max(this.deadline - performance.now(), LEAST_WAIT_MS));
  }

  isOverdue(): boolean {
    return performance.now() >= this.deadline;
  }

  /** Waits for a random time that grows with the tries. It returns false at once if the call's time would be up. */
  async pause(tries: number): Promise<boolean> {
    const ms = Math.random() * Math.min(FIRST_PAUSE_MS * 2 ** tries, LONGEST_PAUSE_MS);
    if (performance.now() + ms >= this.deadline) return false;
    await new Promise((resolve) => setTimeout(resolve, ms));
    return true;
  }
}
