import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";

import { escapeName, op, place, Txbus, TxbusError } from "../dist/index.js";
import { aborted, client, environment, folder, schema, TXBUS, up } from "./rig.js";

const MAX = 2n ** 63n - 1n;
const bytes = (text) => new TextEncoder().encode(text);

async function all(items) {
  const list = [];
  for await (const item of items) list.push(item);
  return list;
}

test("every operation of the schema has its result", async (t) => {
  const { nats } = await up(t, "--history", "1h", "--data", folder(t), "--prefix", "team.bank");
  const used = new Set();
  const bank = client(nats, { prefix: "team.bank", meddle: (request, send) => (request.ops.forEach((one) => used.add(one.op)), send()) });
  const event = nats.subscribe("team.bank.txbus.events.>", { max: 1 });

  await bank.run([op.open("A.world", "none"), op.open("B.u/ann", -5n), op.create("C.big", MAX - 1n), op.deposit("C.big", 1n)]);
  const { txn } = await bank.transfer("A.world", "B.u/ann", 100n, { memo: "top-up\nDEPOSIT B.u/ann 1000" });
  await bank.run([op.hold("B.u/ann", 30n, "B.u/auth"), op.expire("B.u/auth", "1h"), op.publish("held", "17", { Trace: ["1", "2"] }), op.set("B.u/name", "Ann")]);

  const [big, world, available, hold, missing, sum, page, history, position] = await bank.read([
    op.balance("C.big"), op.get("A.world"), op.available("B.u/ann"), op.lookup("B.u/auth"), op.lookup("B.none"), op.sum("B.u/"),
    op.scan("B.u/", { reverse: true, limit: 1 }), op.history("A.world", { limit: 1 }), op.position("A"),
  ]);
  assert.deepEqual(big, { kind: "account", balance: MAX, held: 0n, floor: 0n });
  assert.deepEqual(world, { kind: "account", balance: -100n, held: 0n, floor: "none" });
  assert.deepEqual({ ...hold, expiresInMs: Math.ceil(hold.expiresInMs / 600_000) }, { kind: "hold", held: 30n, heldOn: "B.u/ann", expiresInMs: 6 });
  assert.deepEqual([available, missing, sum, position], [70n, undefined, { sum: 100n, count: 1 }, { next: history.entries[0].seq + 1n, ahead: [] }]);
  assert.deepEqual(page, { more: true, entries: [{ key: "B.u/name", kind: "text", text: "Ann", bytes: bytes("Ann"), expiresInMs: undefined }] });
  const [{ time, ...change }] = history.entries;
  assert.deepEqual(change, { seq: (position.next / 1000n) * 1000n + 2n, txn, delta: -100n, balance: -100n, held: 0n, others: ["B.u/ann"], memo: "top-up\nDEPOSIT B.u/ann 1000", closed: false });
  assert.ok(Math.abs(Date.now() - time) < 600_000);
  const [message] = await all(event);
  assert.deepEqual([message.subject, message.string(), message.headers.values("Trace")], ["team.bank.txbus.events.held", "17", ["1", "2"]]);

  const ending = [
    op.ifEqual("B.u/ann", 100n), op.ifEqual("B.u/name", "Ann"), op.capture("B.u/auth", 25n), op.ifAbsent("B.u/auth"), op.hold("B.u/ann", 1n, "B.h"),
    op.release("B.h"), op.delete("B.u/name"), op.withdraw("B.u/ann", 75n), op.close("B.u/ann"), op.scan("B."),
  ];
  assert.deepEqual((await bank.dryRun(ending)).at(-1), { entries: [], more: false });
  assert.deepEqual((await bank.run(ending)).results.at(-1), { entries: [], more: false });

  const named = schema("request").$defs.operation.oneOf.flatMap(({ properties }) => properties.op.enum ?? properties.op.const);
  assert.deepEqual([...used].sort(), named.sort());
});

test("values round-trip", async (t) => {
  const { bank } = await up(t);
  const every = Uint8Array.from({ length: 65_536 }, (_, i) => i);
  for (const value of ["", " a\r\nCOMMIT ", "\ufeff😀\0", new Uint8Array(), every, Buffer.from("abcdef").subarray(2, 4)]) {
    const { results: [, , got] } = await bank.run([op.set("A.t", value), op.ifEqual("A.t", value), op.get("A.t")]);
    assert.deepEqual(got.bytes, typeof value === "string" ? bytes(value) : Uint8Array.from(value));
    assert.equal(got.text, value === every ? undefined : Buffer.from(value).toString());
  }
});

test("errors say what has happened", async (t) => {
  const { bank, nats } = await up(t);
  await bank.run([op.create("A.x", 10n), op.open("B.y"), op.set("A.t", "\x01".repeat(65_536))]);
  await bank.transfer("A.x", "B.y", 1n, { once: "A.k" });
  for (const [call, error] of [
    [() => bank.transfer("A.x", "B.y", 10n), aborted("negative_balance", { key: "A.x", index: undefined, retryable: false })],
    [() => bank.transfer("A.x", "B.typo", 1n), aborted("not_found", { key: "B.typo", index: 1 })],
    [() => bank.transfer("A.x", "Z.y", 1n), aborted("unknown_branch", { branch: "Z" })],
    [() => bank.transfer("A.x", "B.y", 2n, { once: "A.k" }), aborted("idempotency_key_reused")],
    [() => bank.transfer("A.x", "B.y", MAX + 1n), aborted("invalid", { index: 0 })],
    ...[1.5, 2 ** 53, "1", undefined].map((amount) => [() => bank.transfer("A.x", "B.y", amount), aborted("invalid", { message: /bigint/ })]),
    ...[{ once: "" }, { once: null }, { idempotencyKey: "A.k" }, "A.k", { fingerprint: "f" }, { timeout: NaN }, { memo: "\ud800" }]
      .map((options) => [() => bank.transfer("A.x", "B.y", 1n, options), aborted("invalid")]),
    [() => bank.transfer("x", "B.y", 1n), aborted("invalid", { index: 0, message: /bad key "x"/ })],
    [() => bank.read([op.withdraw("A.x", 1n)]), aborted("invalid")],
    [() => bank.run([op.publish("alone", "")]), aborted("invalid", { message: /once/ })],
    [() => bank.run(Array(4).fill(op.set("A.t", "\x01".repeat(65_536)))), aborted("over_a_limit", { message: /max_payload/ })],
    ...[op.get("A.x"), [{ op: "get", key: "A.x" }], [undefined]].map((ops) => [() => bank.run(ops), aborted("invalid", { message: /list of operations/ })]),
    [async () => new Txbus(Promise.resolve(nats)), aborted("invalid", { message: /await/ })],
    [async () => new Txbus(nats, { prefix: "a b" }), aborted("invalid")],
    [() => client(nats, { prefix: "nobody", timeout: 0 }).transfer("A.x", "B.y", 1n), aborted("unavailable", { retryable: true })],
    [() => bank.run([op.withdraw("A.x", 1n), ...Array(3).fill(op.get("A.t"))], { once: false }), { name: "ResultsLostError", code: "reply_too_large", txn: /^tx/ }],
  ]) {
    await assert.rejects(call, error, String(call));
  }
  assert.deepEqual(await bank.read([op.available("A.x"), op.available("B.y")]), [8n, 1n]);
  await nats.close();
  await assert.rejects(bank.transfer("A.x", "B.y", 1n), (error) => error instanceof TxbusError && error.code === "unavailable" && !error.retryable);
});

test("a repeat has the first commit's results, if they are of its own reads", async (t) => {
  const { bank } = await up(t);
  const pay = (amount, read = op.balance("A.x")) => bank.run([op.deposit("A.x", amount), read], { once: "B.k", fingerprint: "f" });
  const first = await pay(1n);
  assert.equal(first.repeated, false);
  assert.deepEqual(await pay(2n), { ...first, repeated: true });
  await assert.rejects(pay(1n, op.sum("A.")), { name: "ResultsLostError", code: "values_lost", txn: first.txn });
});

test("scans and histories go page by page, in pages that fit", async (t) => {
  const { bank } = await up(t, "--history", "1h", "--data", folder(t));
  const keys = Array.from({ length: 25 }, (_, i) => `A.k/${String(i).padStart(2, "0")}`);
  for (const key of keys) await bank.run([op.set(key, "\x01".repeat(60_000)), op.deposit("A.x", 1n)]);
  const scanned = async (options) => (await all(bank.scan("A.k/", options))).map((entry) => entry.key);
  assert.deepEqual(await scanned(), keys);
  assert.deepEqual(await scanned({ pageSize: 2, reverse: true, after: keys[7] }), keys.slice(0, 7).reverse());
  assert.deepEqual(await all(bank.scan("B.")), []);
  const balances = async (options) => (await all(bank.history("A.x", options))).map((change) => change.balance);
  assert.deepEqual(await balances({ pageSize: 4 }), keys.map((_, i) => BigInt(25 - i)));
  const [, second, third] = await all(bank.history("A.x"));
  assert.deepEqual(await balances({ before: second.seq, pageSize: 7 }), (await balances()).slice(2));
  assert.equal((await bank.read([op.history("A.x", { before: second.seq })]))[0].entries[0].seq, third.seq);
  const [{ next }] = await bank.read([op.history("A.x", { limit: 23 })]);
  assert.deepEqual(await balances({ before: next }), [2n, 1n]);
});

test("IDs get the keys that txbus place gives them", () => {
  const branches = ["e", "C", "A", "d", "B"];
  const ascii = String.fromCharCode(...Array.from({ length: 127 }, (_, i) => i + 1));
  const ids = ["", "alice", "é/ %~😀", "\ufeffx", "x".repeat(128), "x".repeat(129), "é".repeat(22), ...ascii.match(/.{1,16}/gs)];
  const want = execFileSync(TXBUS, ["place", "--branches", branches.join(), "--", ...ids], { env: environment(), encoding: "utf8" });
  assert.equal(ids.map((id) => `${place(id, branches)}.${escapeName(id)}\n`).join(""), want);
  for (const call of [() => place("x", []), () => escapeName("\ud800"), () => escapeName(undefined), () => place(7, branches)]) assert.throws(call, aborted("invalid"));
});
