import { Call } from "./call.js";
import type { Update } from "./readwriteset.js";
import { runEach } from "./each.js";
import { invalid } from "./errors.js";
import { type Connection, Transport } from "./transport.js";
import { op, type Op } from "./ops.js";
import { changesOf, entriesOf, type HistoryOptions, type Read, type ScanOptions, scanPages } from "./pages.js";
import { scanAtOnce } from "./scan.js";
import { everySecond, KeptSnapshot } from "./snapshot.js";
import { type Commit, complete, prepare, type Prepared, type Results, transact } from "./transact.js";
import { runUpdate, type UpdatedOnce } from "./update.js";
import type { Change, Entry } from "./values.js";

const DEFAULT_TIMEOUT_MS = 30_000;
/** The longest that a timer can wait. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

const [SCAN_OPTIONS, HISTORY_OPTIONS] = [["after", "reverse", "pageSize"], ["before", "pageSize"]];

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

/** Reads of one instant, for the function of `Txbus.snapshot`. Each is as the client's own. One that fails does not end the snapshot. */
export interface Snapshot {
  read<const Ops extends readonly Op[]>(ops: Ops, options?: CallOptions): Promise<Results<Ops>>;
  scan(prefix: string, options?: CallOptions & ScanOptions): AsyncGenerator<Entry, void>;
  history(key: string, options?: CallOptions & HistoryOptions): AsyncGenerator<Change, void>;
}

/** A client of txbus. It keeps no session, so one serves a whole program, and there is nothing to close but the connection. */
export class Txbus {
  readonly #transport: Transport;
  readonly #timeout: number;

  constructor(nats: Connection, options: Options = {}) {
    const { prefix = "", timeout = DEFAULT_TIMEOUT_MS } = options;
    if (typeof nats.requestMany !== "function") throw invalid("give a NATS connection: await connect()");
    if (!/^((?!_)[\w-]+(\.[\w-]+)*)?$/.test(prefix)) throw invalid("a prefix has letters, digits, -, _ and inner dots, and no leading _");
    this.#transport = new Transport(nats, `${prefix && `${prefix}.`}coord.any.run`);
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
    return (await runEach(call, this.#transport, transactions, prepareOneOfEach)) as Outcomes<Each>;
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
   * Gives `fn` one snapshot of all branches, for any number of reads, and ends that when `fn` returns. It takes no locks. The timeout is
   * for each request, unless that has its own.
   */
  async snapshot<T>(fn: (snapshot: Snapshot) => T | Promise<T>, options: CallOptions = {}): Promise<T> {
    const kept = new KeptSnapshot(this.#transport);
    const call = (own: CallOptions = {}, ...others: string[]) => this.#call({ ...options, ...own }, ...others);
    const reader = (own: CallOptions, ...others: string[]): Read => async (one) => (await kept.read(call(own, ...others), [one]))[0];
    await kept.read(this.#call(options), []);
    const stop = everySecond(() => kept.refresh(call, []));
    try {
      return await fn({
        read: async (ops, own) => kept.read(call(own), ops),
        scan: (prefix, own = {}) => entriesOf(scanPages(reader(own, ...SCAN_OPTIONS), prefix, own)),
        history: (key, own = {}) => changesOf(reader(own, ...HISTORY_OPTIONS), key, own),
      });
    } finally {
      stop();
      await kept.end();
    }
  }

  /**
   * Yields the keys that start with a prefix, in order, as they were at one instant. With `snapshot: false` every page is a snapshot of
   * its own instead, so that none can be lost, and together they may show a transaction in part. The timeout is for each page.
   */
  async *scan(prefix: string, options: CallOptions & ScanOptions & { snapshot?: boolean } = {}): AsyncGenerator<Entry, void> {
    const known = [...SCAN_OPTIONS, "snapshot"];
    const own = { ...options }; // the caller may reuse its object
    yield* own.snapshot === false
      ? entriesOf(scanPages(this.#reader(own, known), prefix, own))
      : scanAtOnce(new KeptSnapshot(this.#transport), () => this.#call(own, ...known), prefix, own);
  }

  /** Yields an account's changes, newest first, from the last that was acknowledged before the first page. The timeout is for each page. */
  async *history(key: string, options: CallOptions & HistoryOptions = {}): AsyncGenerator<Change, void> {
    yield* changesOf(this.#reader({ ...options }, HISTORY_OPTIONS), key, options);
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

  /** Returns a reader that takes a snapshot for each read. */
  #reader(options: CallOptions, others: string[]): Read {
    return async (one) => (await transact(this.#call(options, ...others), [one], { read_only: true })).results[0];
  }

  /** Begins a call. It refuses an option that the call lacks, since a misspelled `once` would make a repeat pay twice. */
  #call(options: CallOptions, ...others: string[]): Call {
    if (typeof options !== "object") throw invalid('the options must be an object, such as { once: "A.invoice-17" }');
    const unknown = Object.keys(options).find((name) => name !== "timeout" && !others.includes(name));
    if (unknown !== undefined) throw invalid(`this call has no option ${JSON.stringify(unknown)}`);
    const { timeout = this.#timeout } = options;
    if (!Number.isFinite(timeout) || timeout < 0 || timeout > MAX_TIMEOUT_MS) throw invalid("a timeout is a number of milliseconds, of up to 24 days");
    return new Call(this.#transport, timeout);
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
