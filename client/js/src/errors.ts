import type { Failure } from "./wire.js";

/** Why a transaction had no effect. A later release may add codes. */
export type AbortCode =
  | "not_found"
  | "negative_balance"
  | "wrong_kind_of_key"
  | "overflow"
  | "condition_not_met"
  | "idempotency_key_reused"
  | "over_a_limit"
  | "invalid"
  | "unknown_branch"
  | "unavailable"
  | "busy"
  | "snapshot_too_old"
  | "canceled";

/** What all of this package's errors extend. Only an {@link AbortedError} says that nothing has happened. */
export abstract class TxbusError extends Error {}

/** The call has had no effect, and will have none. */
export class AbortedError extends TxbusError {
  override readonly name = "AbortedError";
  readonly code: AbortCode;
  /** The key that is to blame, if one is. */
  readonly key: string | undefined;
  /** Where it went wrong, if no key is to blame. */
  readonly branch: string | undefined;
  /** The operation that failed, from 0. A lack of funds has none, since it is found at the commit. */
  readonly index: number | undefined;
  /** The same call may succeed later. The client has tried for as long as its timeout. */
  readonly retryable: boolean;

  constructor(failure: Failure) {
    super(failure.message);
    this.code = failure.code as AbortCode;
    this.key = failure.key;
    this.branch = failure.branch;
    this.index = failure.index;
    this.retryable = failure.retryable;
  }
}

/** The transaction may have committed, or may yet. */
export class UnknownOutcomeError extends TxbusError {
  override readonly name = "UnknownOutcomeError";

  constructor(
    why: string,
    /** Its idempotency key, unless it had none. Repeating the call under this key is safe. */
    readonly once: string | undefined,
  ) {
    super(`the outcome is unknown: ${why}`);
  }
}

/** The transaction has done what it was asked to, but what it read cannot be told. Do not repeat its writes. */
export class ResultsLostError extends TxbusError {
  override readonly name = "ResultsLostError";

  constructor(
    readonly code: "values_lost" | "reply_too_large",
    message: string,
    /** The ID of the commit. A dry run has none. */
    readonly txn: string | undefined,
  ) {
    super(message);
  }
}

export function invalid(why: string): AbortedError {
  return new AbortedError({ code: "invalid", message: `invalid request: ${why}`, retryable: false });
}
