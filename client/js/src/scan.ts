import type { Call } from "./call.js";
import { op } from "./ops.js";
import { type ScanOptions, scanPages } from "./pages.js";
import { everySecond, type KeptSnapshot } from "./snapshot.js";
import type { Entry, ScanPage } from "./values.js";

/** Once the caller's loop has run for this long, the rest of its pages are read ahead. */
const SLOW_MS = 1000;
/** How much memory the pages that wait for it may take, and about what an entry takes besides its key and value. */
const [AHEAD_BYTES, ENTRY_BYTES] = [64 << 20, 200];

/**
 * Yields a scan from one snapshot. That has a limit on its age, and the caller's loop has none. So the rest of a slow loop's pages are
 * fetched ahead of it, and the snapshot ends with the last of them.
 */
export async function* scanAtOnce(snapshot: KeptSnapshot, call: () => Call, prefix: string, options: ScanOptions): AsyncGenerator<Entry, void> {
  const pages = new ReadAhead(snapshot, scanPages(async (one) => (await snapshot.read(call(), [one]))[0], prefix, options));
  const keepUp = async () => {
    await pages.fill();
    // It reads a key, so that it stops at the branch's limit even if the loop has been dropped without being ended.
    await snapshot.refresh(call, [op.scan(prefix, { limit: 1 })]);
    if (snapshot.isOver || snapshot.isRefused) stop();
  };
  const slowAt = performance.now() + SLOW_MS;
  const stop = everySecond(keepUp);
  try {
    for (let page = await pages.take(); page; page = await pages.take()) {
      for (const entry of page) {
        yield entry;
        // A loop that never waits lets no timer fire.
        if (!snapshot.isOver && !pages.hasFailed && performance.now() >= slowAt) await keepUp();
      }
    }
  } finally {
    stop();
    await pages.close();
  }
}

/** The pages that have been fetched and not yet taken. */
class ReadAhead {
  /** Whether the last try for a page has failed. */
  hasFailed = false;
  readonly #pages: { entries: Entry[]; bytes: number }[] = [];
  #bytes = 0;
  #more = true;
  #fetching: Promise<void> | undefined;

  constructor(
    private readonly snapshot: KeptSnapshot,
    private readonly next: () => Promise<ScanPage>,
  ) {}

  /** Returns the next page, or undefined after the last. */
  async take(): Promise<Entry[] | undefined> {
    if (this.#pages.length === 0 && this.#more) await this.#fetch();
    const page = this.#pages.shift();
    this.#bytes -= page?.bytes ?? 0;
    return page?.entries;
  }

  /** Fetches all that there is room for. It never fails. */
  async fill(): Promise<void> {
    try {
      while (this.#more && this.#bytes < AHEAD_BYTES) await this.#fetch();
    } catch {
      // `take` meets the failure, if that lasts until the page is due
    }
  }

  async close(): Promise<void> {
    this.#more = false;
    await this.snapshot.end();
  }

  #fetch(): Promise<void> {
    return (this.#fetching ??= this.#add().finally(() => (this.#fetching = undefined)));
  }

  async #add(): Promise<void> {
    try {
      const { entries, more } = await this.next();
      const bytes = entries.reduce((sum, entry) => sum + ENTRY_BYTES + entry.key.length + (entry.kind === "text" ? 2 * entry.bytes.length : 0), 0);
      this.#pages.push({ entries, bytes });
      this.#bytes += bytes;
      this.hasFailed = false;
      if (!more) await this.close();
    } catch (error) {
      this.hasFailed = true;
      throw error;
    }
  }
}
