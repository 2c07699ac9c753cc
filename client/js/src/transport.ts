import type { NatsConnection } from "@nats-io/nats-core";

import { ConnectionState } from "./connectionstate.js";
import type { Batch, BatchReply, NotDone, Reply, Request } from "./wire.js";

/** What the client uses of a connection from `@nats-io/transport-node`, or from `wsconnect` in `@nats-io/nats-core`. */
export type Connection = Pick<NatsConnection, "requestMany" | "info" | "isClosed" | "isDraining"> & Partial<Pick<NatsConnection, "status">>;

/** Even a try at the end of the time gets this long, or it would leave its outcome in doubt for no reason. */
export const LEAST_WAIT_MS = 1000;

/** Sends requests to the coordinators over a NATS connection. */
export class Transport {
  private readonly state: ConnectionState;

  constructor(
    private readonly nats: Connection,
    private readonly subject: string,
  ) {
    this.state = ConnectionState.of(nats);
  }

  /** The most bytes that a message may have. */
  get maxPayload(): number {
    return this.nats.info?.max_payload ?? Infinity;
  }

  /**
   * Sends a request once, and reports a failure of NATS in the form of a coordinator's reply. If the request may have arrived, that
   * is "unknown". A single reply to a batch holds for all its transactions.
   *
   * While the connection is down the request waits. If it is `repeatable`, a reconnection ends the wait for its reply.
   */
  request(request: Request, waitMs: number, repeatable: boolean): Promise<Reply>;
  request(request: Batch, waitMs: number, repeatable: boolean): Promise<BatchReply | NotDone>;
  async request(request: Request | Batch, waitMs: number, repeatable: boolean): Promise<Reply | BatchReply> {
    const payload = new TextEncoder().encode(JSON.stringify(request));
    const until = performance.now() + waitMs;
    const waits = this.state.isDown;
    if (waits) await this.state.waitFor(waitMs);
    if (this.state.isDown) return failed("aborted", "not connected to NATS", true);
    const reply = this.send(payload, waits ? Math.max(until - performance.now(), LEAST_WAIT_MS) : waitMs);
    if (!repeatable) return reply;
    return (await this.state.untilBack(reply)) ?? failed("unknown", "the NATS connection was lost meanwhile", !this.isClosed());
  }

  private async send(payload: Uint8Array, waitMs: number): Promise<Reply | BatchReply> {
    if (this.isClosed()) return failed("aborted", "the NATS connection is closed", false);
    if (payload.length > this.maxPayload) {
      const message = `over a limit: the request has ${String(payload.length)} bytes, which is more than the NATS server's max_payload`;
      return { outcome: "aborted", error: { code: "over_a_limit", message, retryable: false } };
    }
    try {
      // The first answer may be that of a stream which listens on the subject too.
      for await (const message of await this.nats.requestMany(this.subject, payload, { strategy: "timer", maxWait: waitMs })) {
        const reply = replyOf(message.string());
        if (reply) return reply;
      }
      return failed("unknown", "no coordinator has answered in time", true);
    } catch (error) {
      // By name, since a program may have several copies of the NATS client.
      const { name, message } = error instanceof Error ? error : new Error(String(error));
      if (name === "NoResponders") return failed("aborted", `no coordinator listens on ${this.subject}`, true);
      // A refusal reaches whichever request to the subject is waiting, and so says nothing certain of this one.
      return failed("unknown", message, name !== "PermissionViolationError" && !this.isClosed());
    }
  }

  private isClosed(): boolean {
    return this.nats.isClosed() || this.nats.isDraining();
  }
}

export function failed(outcome: NotDone["outcome"], why: string, retryable: boolean): NotDone {
  return { outcome, error: { code: "unavailable", message: `unavailable: ${why}`, retryable } };
}

function replyOf(text: string): Reply | BatchReply | undefined {
  return text.startsWith('{"outcome":') ? (JSON.parse(text) as Reply | BatchReply) : undefined;
}
