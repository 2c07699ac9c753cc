import { AbortedError, invalid } from "./errors.js";
import { checkOps, condition, op, type Op } from "./ops.js";
import type { TextValue, Value } from "./values.js";

/**
 * What the function of an update reads and writes with. It has only the reads that a condition can vouch for: none of a range, of
 * an account's holds, or of a key's expiry. All reads come before the first write. A missing key gives undefined.
 */
export interface Update {
  /** Reads a text value that is UTF-8. */
  text(key: string): Promise<string | undefined>;
  /** Reads any text value. */
  bytes(key: string): Promise<Uint8Array | undefined>;
  /** Reads an account's balance. */
  balance(key: string): Promise<bigint | undefined>;
  /** Adds writes or conditions to the commit. Nothing is sent until the function returns. */
  write(...ops: Op<undefined>[]): void;
}

/** The reads and the writes of one run of an update's function. The reads become conditions of the commit. */
export class ReadWriteSet {
  readonly writes: Op<undefined>[] = [];
  private readonly reads = new Map<string, Promise<Value | undefined>>();
  private failure: PromiseRejectedResult | undefined;
  private ended = false;

  readonly update: Update = {
    text: (key) => this.read(key, (value) => textOf(key, value).text ?? wrongKind(key, "it is not UTF-8: read its bytes")),
    bytes: (key) => this.read(key, (value) => textOf(key, value).bytes.slice()),
    balance: (key) => this.read(key, (value) => (value.kind === "account" ? value.balance : wrongKind(key, "it is no account"))),
    write: (...ops) => {
      if (this.ended) this.refuse("the update's function has returned, so this write is in no transaction");
      checkOps(ops);
      if (ops.some((one) => one.effect === "read")) this.refuse("an update reads only with text, bytes and balance");
      this.writes.push(...ops);
    },
  };

  constructor(private readonly lookup: (key: string) => Promise<Value | undefined>) {}

  private async read<T>(key: string, convert: (value: Value) => T): Promise<T | undefined> {
    if (this.ended) this.refuse("the update's function has returned, so this read is in no transaction");
    if (this.writes.length > 0) this.refuse("an update must read before it writes, since a read would not see the writes");
    const reading = this.reads.get(key) ?? this.lookup(key);
    this.reads.set(key, reading);
    const value = await reading;
    return value && convert(value);
  }

  private refuse(why: string): never {
    const reason = invalid(why);
    this.failure ??= { status: "rejected", reason };
    throw reason;
  }

  /** Returns a condition for each read that has succeeded, and any failure of a read or a step, though the function may have caught that. */
  async end(): Promise<{ conditions: Op<undefined>[]; failure: PromiseRejectedResult | undefined }> {
    this.ended = true;
    const written = new Set(this.writes.map((one) => one.fields.key));
    const conditions = [];
    for (const [key, reading] of this.reads) {
      const [read] = await Promise.allSettled([reading]);
      if (read.status === "rejected") this.failure ??= read;
      // Taking the exclusive lock at once keeps two updates of a key from deadlocking as both upgrade theirs.
      else conditions.push(condition({ ...unchanged(key, read.value).fields, for_update: written.has(key) }));
    }
    return { conditions, failure: this.failure };
  }
}

function unchanged(key: string, value: Value | undefined): Op<undefined> {
  if (!value) return op.ifAbsent(key);
  if (value.kind === "hold") return condition({ op: "if_equal", key, held: String(value.held) });
  return op.ifEqual(key, value.kind === "account" ? value.balance : (value.text ?? value.bytes));
}

function textOf(key: string, value: Value): TextValue {
  return value.kind === "text" ? value : wrongKind(key, "it is no text value");
}

function wrongKind(key: string, why: string): never {
  throw new AbortedError({ code: "wrong_kind_of_key", key, message: `wrong kind of key: ${key}: ${why}`, retryable: false });
}
