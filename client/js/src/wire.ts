// The JSON of coord.any.run, as docs/schema describes it.

export type Fields = Readonly<Record<string, string | number | boolean | Readonly<Record<string, string | readonly string[]>> | undefined>>;

export interface Request {
  ops: readonly Fields[];
  once?: string;
  fingerprint?: string;
  memo?: string;
  read_only?: boolean;
  dry_run?: boolean;
  snapshot?: string;
  end_snapshot?: boolean;
}

export interface Key {
  balance?: string;
  held?: string;
  floor?: string;
  held_on?: string;
  text?: string;
  base64?: string;
  expires_in_ms?: number;
}

/** One key of a scan, or one change of a history. */
export interface Entry extends Key {
  key: string;
  seq?: string;
  txn?: string;
  time?: string;
  delta?: string;
  others?: string[];
  memo?: string;
  deleted?: boolean;
}

export interface Result extends Key {
  found?: boolean;
  available?: string;
  sum?: string;
  count?: number;
  entries?: Entry[];
  more?: boolean;
  next?: string;
  position?: string;
  ahead?: string[];
}

export interface Failure {
  code: string;
  message: string;
  retryable: boolean;
  key?: string;
  branch?: string;
  index?: number;
}

/** It has committed, or is a dry run that would have. An error then only says why there are no results. */
export interface Done {
  outcome: "committed" | "aborted";
  txn?: string;
  repeated?: boolean;
  dry_run?: boolean;
  snapshot?: string;
  results?: Result[];
  error?: Failure;
}

export interface NotDone {
  outcome: "aborted" | "unknown";
  error: Failure;
}

export type Reply = Done | NotDone;

export interface Batch {
  each: readonly Request[];
}

export interface BatchReply {
  outcome: "each";
  replies: Reply[];
}

export function isDone(reply: Reply): reply is Done {
  return reply.outcome === "committed" || "dry_run" in reply;
}

export function toBase64(bytes: Uint8Array): string {
  return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
}

export function fromBase64(text: string): Uint8Array {
  return Uint8Array.from(atob(text), (char) => char.charCodeAt(0));
}
