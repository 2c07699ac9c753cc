import { Call } from "./call.js";
import type { Update } from "./draft.js";
import { runEach } from "./each.js";
import { invalid, ResultsLostError } from "./errors.js";
import { type Connection, Link } from "./link.js";
import { op, type Op } from "./ops.js";
import { type Commit, complete, prepare, type Prepared, type Results, transact } from "./transact.js";
import { runUpdate, type UpdatedOnce } from "./update.js";
import type { Change, Entry } from "./values.js";

const DEFAULT_TIMEOUT_MS = 30_000;
/** The longest that a timer can wait. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

export interface CallOptions {
  /** For how many milliseconds to keep trying: 30,000 by default. Finding out how the last try has ended may take three seconds more. */
  timeout?: number;
}

export interface Options extends CallOptions {
  /** The deployment's `--prefix`. */
  prefix?: string;
}

export interface WriteOptions extends CallOptions {
  /** Up to 1 KiB, kept with the transaction's history. */
  memo?: string;
}

export interface RunOptions extends WriteOptions {
  /**
   * An idempotency key, such as "A.invoice-17", which makes the call itself safe to repeat. Without one a write gets a random key,
   * which covers only the client's own retries. With false it gets none, and is not sent again after a timeout.
   */
  once?: string | false;
  /** Tells a repeat from another request under the same key. Without one, the operations and the memo do. */
  fingerprint?: string;
}

/** One transaction of `runEach`: what `run` takes, but for the timeout. */
export interface Transaction extends Omit<RunOptions, "timeout"> {
  ops: readonly Op[];
}

/** For each transaction, what `run` would have returned or thrown. */
export type Outcomes<Each extends readonly Transaction[]> = { -readonly [I in keyof Each]: PromiseSettledResult<Commit<Results<Each[I]["ops"]>>> };

/** A client of txbus. It keeps no session, so one serves a whole program, and there is nothing to close but the connection. */
export class Txbus {
  readonly #link: Link;
  readonly #timeout: number;

  constructor(nats: Connection, options: Options = {}) {
    const { prefix = "", timeout = DEFAULT_TIMEOUT_MS } = options;
    if (typeof nats.requestMany !== "function") throw invalid("give a NATS connection: await connect()");
    if (!/^((?!_)[\w-]+(\.[\w-]+)*)?$/.test(prefix)) throw invalid("a prefix has letters, digits, -, _ and inner dots, and no leading _");
    this.#link = new Link(nats, `${prefix && `${prefix}.`}coord.any.run`);
    this.#timeout = timeout;
  }

  /** Runs the operations as one transaction, and returns if it has committed. */
  async run<const Ops extends readonly Op[]>(ops: Ops, options: RunOptions = {}): Promise<Commit<Results<Ops>>> {
    const call = this.#call(options, "once", "fingerprint", "memo");
    return (await complete(call, prepareRun(ops, options))) as Commit<Results<Ops>>;
  }

  /**
   * Runs independent transactions in few messages, and gives their outcomes in the same order, as `Promise.allSettled` of a `run` for
   * each would. They take effect in no set order. The timeout is for all of them.
   */
  async runEach<const Each extends readonly Transaction[]>(transactions: Each, options: CallOptions = {}): Promise<Outcomes<Each>> {
    const call = this.#call(options);
    if (!Array.isArray(transactions)) throw invalid("give a list of transactions, such as [{ ops, once }]");
    return (await runEach(call, this.#link, transactions, prepareOneOfEach)) as Outcomes<Each>;
  }

  /** Moves an amount between two accounts that exist. */
  async transfer(from: string, to: string, amount: bigint, options: RunOptions = {}): Promise<{ txn: string; repeated: boolean }> {
    const { txn, repeated } = await this.run([op.withdraw(from, amount), op.credit(to, amount)], options);
    return { txn, repeated };
  }

  /** Has no effect, and returns the results or throws the error that `run` would have at that moment. */
  async dryRun<const Ops extends readonly Op[]>(ops: Ops, options: CallOptions = {}): Promise<Results<Ops>> {
    return (await transact(this.#call(options), ops, { dry_run: true })).results;
  }

  /** Reads from one snapshot of all branches, and takes no locks. For a balance or two, `run` is cheaper. */
  async read<const Ops extends readonly Op[]>(ops: Ops, options: CallOptions = {}): Promise<Results<Ops>> {
    return (await transact(this.#call(options), ops, { read_only: true })).results;
  }

  /**
   * Yields the keys that start with a prefix, in order, and each at most once. Every page is a snapshot of its own, so together they
   * may show a transaction in part. The timeout is for each page.
   */
  async *scan(prefix: string, options: CallOptions & { after?: string; reverse?: boolean; pageSize?: number } = {}): AsyncGenerator<Entry, void> {
    const { after: start, reverse, pageSize = 1000, ...rest } = options;
    const next = this.#pager(pageSize, rest);
    for (let after = start, more = true; more; ) {
      const page = await next((limit) => op.scan(prefix, { after, limit, reverse }));
      [after, more] = [page.entries.at(-1)?.key, page.more];
      yield* page.entries;
    }
  }

  /** Yields an account's changes, newest first, from the last that was acknowledged before the first page. The timeout is for each page. */
  async *history(key: string, options: CallOptions & { before?: string; pageSize?: number } = {}): AsyncGenerator<Change, void> {
    const { before: start, pageSize = 100, ...rest } = options;
    const next = this.#pager(pageSize, rest);
    let before = start;
    do {
      const page = await next((limit) => op.history(key, { before, limit }));
      before = page.next;
      yield* page.entries;
    } while (before !== undefined);
  }

  /**
   * Reads, decides and writes, as one strictly serializable transaction. The writes commit under the condition that every key which
   * `fn` has read still has that value. If one has not, `fn` runs again after a pause, until the timeout.
   *
   * So `fn` must have no other effect, and may see values that were never true together. What it returns or throws from those is
   * dropped: this gives only what `fn` made of values that were all true at one moment of the call.
   */
  async update<T>(fn: (tx: Update) => T | Promise<T>, options: WriteOptions = {}): Promise<T> {
    const updated = await runUpdate(this.#call(options, "memo"), fn, { memo: options.memo });
    if (updated.repeated) throw new Error("unreachable: only a caller's key has repeats");
    return updated.value;
  }

  /**
   * Is `update` under an idempotency key, such as "A.order-17". For a repeat `fn` runs too, but nothing comes of it. Calls are repeats
   * if their fingerprints are the same, or both have none.
   */
  async updateOnce<T>(once: string, fn: (tx: Update) => T | Promise<T>, options: WriteOptions & { fingerprint?: string } = {}): Promise<UpdatedOnce<T>> {
    if (typeof once !== "string") throw invalid("updateOnce needs an idempotency key, such as A.order-17");
    return runUpdate(this.#call(options, "memo", "fingerprint"), fn, { once, memo: options.memo, fingerprint: options.fingerprint });
  }

  /** Returns a reader of pages, which asks for fewer entries from the first page on that does not fit a NATS message. */
  #pager(pageSize: number, options: CallOptions): <T>(page: (limit: number) => Op<T>) => Promise<T> {
    let limit = pageSize;
    return async (page) => {
      for (; ; limit = Math.ceil(limit / 4)) {
        try {
          return (await this.read([page(limit)], options))[0];
        } catch (error) {
          if (!(error instanceof ResultsLostError) || limit <= 1) throw error;
        }
      }
    };
  }

  /** Begins a call. It refuses an option that the call lacks, since a misspelled `once` would make a repeat pay twice. */
  #call(options: CallOptions, ...others: string[]): Call {
    if (typeof options !== "object") throw invalid('the options must be an object, such as { once: "A.invoice-17" }');
    const unknown = Object.keys(options).find((name) => name !== "timeout" && !others.includes(name));
    if (unknown !== undefined) throw invalid(`this call has no option ${JSON.stringify(unknown)}`);
    const { timeout = this.#timeout } = options;
    if (!Number.isFinite(timeout) || timeout < 0 || timeout > MAX_TIMEOUT_MS) throw invalid("a timeout is a number of milliseconds, of up to 24 days");
    return new Call(this.#link, timeout);
  }
}

function prepareRun(ops: readonly Op[], { once, fingerprint, memo }: RunOptions): Prepared {
  // JSON would take a null for no key, and a retry would then apply the write again.
  if (!["undefined", "string"].includes(typeof once) && once !== false) throw invalid("once is an idempotency key, such as A.invoice-17, or false");
  if (fingerprint !== undefined && typeof once !== "string") throw invalid("a fingerprint needs an idempotency key in once");
  return prepare(ops, { once, fingerprint, memo });
}

/** It refuses a field that a transaction lacks, as a call does an option. */
function prepareOneOfEach(one: unknown): Prepared {
  if (typeof one !== "object" || one === null || Array.isArray(one)) throw invalid("a transaction is an object, such as { ops, once }");
  const unknown = Object.keys(one).find((name) => !["ops", "once", "fingerprint", "memo"].includes(name));
  if (unknown !== undefined) throw invalid(`a transaction has no field ${JSON.stringify(unknown)}`);
  const transaction = one as Transaction;
  return prepareRun(transaction.ops, transaction);
}
