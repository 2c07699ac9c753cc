import type { Call } from "./call.js";
import { AbortedError, invalid } from "./errors.js";
import type { Transport } from "./transport.js";
import type { Op } from "./ops.js";
import { prepare, type Results, resultsOf } from "./transact.js";

/** A coordinator drops a snapshot that has not been read for a minute. This leaves time for retries. */
const REFRESH_MS = 15_000;
/** How long to wait for the confirmation that a snapshot has ended. Otherwise it ends by itself. */
const END_WAIT_MS = 1000;

/** A snapshot that a coordinator keeps between requests. It begins with its first read, which must return before any other. */
export class KeptSnapshot {
  /** Whether the last read has failed, and would again. */
  isRefused = false;
  #token: string | undefined;
  #ended = false;
  #readAt = 0;

  constructor(private readonly transport: Transport) {}

  /** Whether nothing more can be read. */
  get isOver(): boolean {
    return this.#ended;
  }

  async read<const Ops extends readonly Op[]>(call: Call, given: Ops): Promise<Results<Ops>> {
    if (this.#ended) throw invalid("the snapshot's function has returned, so this read is in no snapshot");
    const { ops, request, stake } = prepare(given, { read_only: true, snapshot: this.#token ?? "new" });
    this.#readAt = performance.now();
    const reply = await call.settle(request, stake).catch((error: unknown) => {
      this.isRefused = error instanceof AbortedError && !error.retryable;
      throw error;
    });
    this.isRefused = false;
    this.#token ??= reply.snapshot;
    if (this.#token === undefined) throw new Error("unreachable: a new snapshot has a token");
    return resultsOf(ops, reply) as Results<Ops>;
  }

  /** Reads something, if the snapshot would otherwise soon count as idle. It leaves any failure for the next real read to meet. */
  async refresh(call: () => Call, ops: readonly Op[]): Promise<void> {
    if (this.#token !== undefined && !this.#ended && performance.now() - this.#readAt >= REFRESH_MS) await Promise.allSettled([this.read(call(), ops)]);
  }

  /** Releases the snapshot. It never fails. */
  async end(): Promise<void> {
    const snapshot = this.#ended ? undefined : this.#token;
    this.#ended = true;
    if (snapshot !== undefined) await this.transport.request({ snapshot, end_snapshot: true, ops: [] }, END_WAIT_MS, true);
  }
}

/** Calls a function once a second, without keeping Node from exiting. It returns how to stop that. */
export function everySecond(work: () => Promise<unknown>): () => void {
  const timer = setInterval(() => void work(), 1000);
  (timer as unknown as { unref?: () => void }).unref?.();
  return () => { clearInterval(timer); };
}
