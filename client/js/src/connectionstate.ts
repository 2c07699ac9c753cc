import type { NatsConnection } from "@nats-io/nats-core";

type Watchable = Partial<Pick<NatsConnection, "status">>;

const known = new WeakMap<Watchable, ConnectionState>();

/** Whether a connection is up. nats.js drops what is published while it is not, and fails no request for that. */
export class ConnectionState {
  #down = false;
  readonly #waiters = new Set<() => void>();

  /** There is one for each connection, however many clients share that. */
  static of(nats: Watchable): ConnectionState {
    let state = known.get(nats);
    if (!state) {
      state = new ConnectionState();
      known.set(nats, state);
      void state.#follow(nats);
    }
    return state;
  }

  get isDown(): boolean {
    return this.#down;
  }

  /** Gives the result of `work`, or undefined if the connection comes back or closes first. */
  async untilBack<T>(work: Promise<T>): Promise<T | undefined> {
    let wake = (): void => undefined;
    const back = new Promise<undefined>((resolve) => (wake = () => { resolve(undefined); }));
    this.#waiters.add(wake);
    try {
      return await Promise.race([work, back]);
    } finally {
      this.#waiters.delete(wake);
    }
  }

  /** Waits for the connection to come back or close, for a time at most. */
  async waitFor(ms: number): Promise<void> {
    let timer: ReturnType<typeof setTimeout> | undefined;
    await this.untilBack(new Promise((resolve) => (timer = setTimeout(resolve, ms))));
    clearTimeout(timer);
  }

  async #follow(nats: Watchable): Promise<void> {
    for await (const { type } of nats.status?.() ?? []) {
      if (type === "disconnect") this.#down = true;
      if (type === "reconnect") this.#wake();
    }
    if (this.#down) this.#wake();
  }

  #wake(): void {
    this.#down = false;
    for (const wake of this.#waiters) wake();
  }
}
