import type { NatsConnection } from "@nats-io/nats-core";

import type { Batch, BatchReply, NotDone, Reply, Request } from "./wire.js";

/** What the client uses of a connection from `@nats-io/transport-node`, or from `wsconnect` in `@nats-io/nats-core`. */
export type Connection = Pick<NatsConnection, "requestMany" | "info" | "isClosed" | "isDraining">;

/** The way to the coordinators. */
export class Link {
  constructor(
    private readonly nats: Connection,
    private readonly subject: string,
  ) {}

  /** The most bytes that a message may have. */
  get maxPayload(): number {
    return this.nats.info?.max_payload ?? Infinity;
  }

  /**
   * Sends a request once, and tells what NATS does to it as a coordinator would. Whatever may have arrived is "unknown". A single
   * reply to a batch holds for all of that.
   */
  ask(request: Request, waitMs: number): Promise<Reply>;
  ask(request: Batch, waitMs: number): Promise<BatchReply | NotDone>;
  async ask(request: Request | Batch, waitMs: number): Promise<Reply | BatchReply> {
    const payload = new TextEncoder().encode(JSON.stringify(request));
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
