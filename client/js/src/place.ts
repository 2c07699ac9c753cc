import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex } from "@noble/hashes/utils.js";

import { invalid } from "./errors.js";

const MAX_ESCAPED = 128;

function utf8(text: string): Uint8Array {
  if (typeof text !== "string") throw invalid(`an ID must be a string, and this is of type ${typeof text}`);
  // An encoder would give different strings the same bytes.
  if (/\p{Surrogate}/u.test(text)) throw invalid("an ID has half of a surrogate pair");
  return new TextEncoder().encode(text);
}

/**
 * Picks one of the branches for an ID, as Go's `client.Place` and `txbus place` do. Keys do not move, so give it the same
 * branches for as long as the ID's keys live. Their order does not matter.
 */
export function place(id: string, branches: readonly string[]): string {
  const bytes = utf8(id);
  let [chosen, greatest] = ["", ""];
  for (const branch of branches.map((name) => name.toUpperCase())) {
    const hash = bytesToHex(sha256.create().update(utf8(`${branch}.`)).update(bytes).digest());
    if (hash > greatest) [chosen, greatest] = [branch, hash];
  }
  if (chosen === "") throw invalid("there is no branch to place an ID on");
  return chosen;
}

/**
 * Turns any string into a part of a key's name, of 1 to 128 bytes and with no slash, as Go's `client.Escape` does. Different strings
 * give different results.
 */
export function escapeName(text: string): string {
  const bytes = utf8(text);
  const name = encodeURIComponent(text).replace(/[!'()*]/g, (char) => `%${char.charCodeAt(0).toString(16).toUpperCase()}`);
  return name !== "" && name.length <= MAX_ESCAPED ? name : `%%${bytesToHex(sha256(bytes))}`;
}
