import { ResultsLostError } from "./errors.js";
import { op, type Op } from "./ops.js";
import type { Change, ScanPage } from "./values.js";

export interface ScanOptions {
  /** The key that it starts after. */
  after?: string;
  reverse?: boolean;
  /** How many keys to ask for at a time: 1,000 by default. */
  pageSize?: number;
}

export interface HistoryOptions {
  /** The `seq` of the change that it starts before, or the `next` of a page. */
  before?: string | bigint;
  /** How many changes to ask for at a time: 100 by default. */
  pageSize?: number;
}

/** Runs one read. */
export type Read = <T>(one: Op<T>) => Promise<T>;

/** Returns a function that gives a scan's next page at each call. One that has failed can be called again. */
export function scanPages(read: Read, prefix: string, { after, reverse, pageSize = 1000 }: ScanOptions): () => Promise<ScanPage> {
  const next = pager(read, pageSize);
  return async () => {
    const page = await next((limit) => op.scan(prefix, { after, limit, reverse }));
    after = page.entries.at(-1)?.key;
    return page;
  };
}

export async function* entriesOf(next: () => Promise<ScanPage>): AsyncGenerator<ScanPage["entries"][number], void> {
  for (let more = true; more; ) {
    const page = await next();
    more = page.more;
    yield* page.entries;
  }
}

export async function* changesOf(read: Read, key: string, { before, pageSize = 100 }: HistoryOptions): AsyncGenerator<Change, void> {
  const next = pager(read, pageSize);
  do {
    const page = await next((limit) => op.history(key, { before, limit }));
    before = page.next;
    yield* page.entries;
  } while (before !== undefined);
}

/** Returns a reader of pages, which asks for fewer entries from the first page on that does not fit a NATS message. */
function pager(read: Read, pageSize: number): <T>(page: (limit: number) => Op<T>) => Promise<T> {
  let limit = pageSize;
  return async (page) => {
    for (; ; limit = Math.ceil(limit / 4)) {
      try {
        return await read(page(limit));
      } catch (error) {
        if (!(error instanceof ResultsLostError) || limit <= 1) throw error;
      }
    }
  };
}
