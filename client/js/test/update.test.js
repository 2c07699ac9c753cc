import assert from "node:assert/strict";
import { test } from "node:test";

import { op } from "../dist/index.js";
import { aborted, client, replyTo, up } from "./rig.js";

const increment = async (tx) => {
  const next = Number((await tx.text("A.n")) ?? 0) + 1;
  tx.write(op.set("A.n", String(next)));
  return next;
};

const textOf = async (bank, key) => (await bank.run([op.lookup(key)])).results[0]?.text;

/** Returns a function that runs the operations the first time that it is called. */
function intruder(bank, ...ops) {
  let done;
  return () => (done ??= bank.run(ops));
}

test("eighty increments at once end at eighty", async (t) => {
  const { bank } = await up(t);
  const numbers = await Promise.all(Array.from({ length: 80 }, () => bank.update(increment)));
  assert.deepEqual(numbers.sort((a, b) => a - b), Array.from({ length: 80 }, (_, i) => i + 1));
  assert.equal(await textOf(bank, "A.n"), "80");
});

test("a change to any key that was read runs it again", async (t) => {
  const { bank } = await up(t);
  for (const [i, [before, change, read, want]] of [
    [(key) => [op.set(key, "on")], (key) => [op.set(key, "off")], "text", ["on", "off"]],
    [(key) => [op.set(key, "")], (key) => [op.delete(key)], "text", ["", undefined]],
    [() => [], (key) => [op.set(key, "")], "text", [undefined, ""]],
    [(key) => [op.set(key, Uint8Array.of(255))], (key) => [op.set(key, Uint8Array.of(254))], "bytes", [Uint8Array.of(255), Uint8Array.of(254)]],
    [(key) => [op.create(key, 7n)], (key) => [op.credit(key, 1n)], "balance", [7n, 8n]],
    [(key) => [op.set(key, "7")], (key) => [op.delete(key), op.create(key, 7n)], "text", ["7", "wrong_kind_of_key"]],
  ].entries()) {
    const [key, seen] = [`B.k${i}`, []];
    await bank.run(before(key));
    const intrude = intruder(bank, ...change(key));
    await bank.update(async (tx) => {
      seen.push(await tx[read](key).catch((error) => error.code));
      await intrude();
      tx.write(op.deposit("A.commits", 1n));
    });
    assert.deepEqual(seen, want);
  }
  assert.deepEqual(await bank.read([op.available("A.commits")]), [6n]);
});

test("what it makes of values that were never true together is dropped", async (t) => {
  const { bank } = await up(t);
  await bank.run([op.create("A.x", 10n), op.create("B.y", 0n)]);
  const total = async (tx, intrude) => {
    const x = await tx.balance("A.x");
    await intrude();
    return x + (await tx.balance("B.y"));
  };
  const moving = () => intruder(bank, op.withdraw("A.x", 1n), op.credit("B.y", 1n));
  const [first, second] = [moving(), moving()];
  assert.equal(await bank.update((tx) => total(tx, first)), 10n);
  await assert.rejects(bank.update(async (tx) => {
    const sum = await total(tx, second);
    tx.write(op.set("A.n", "written"));
    throw new Error(`the total is ${sum}`);
  }), { message: "the total is 10" });
  assert.equal(await textOf(bank, "A.n"), undefined);
});

test("so is a request that is malformed because of them, and that of a repeat", async (t) => {
  const { bank } = await up(t);
  await bank.run([op.create("A.low", 0n), op.create("B.high", 5n), op.set("A.head", "B.first"), op.set("B.first", "C.end"), op.set("C.end", "found")]);
  const raise = intruder(bank, op.credit("A.low", 5n), op.credit("B.high", 5n));
  await bank.update(async (tx) => {
    const high = await tx.balance("B.high");
    await raise();
    tx.write(op.deposit("C.gap", high - (await tx.balance("A.low"))));
  });
  const relink = intruder(bank, op.set("A.head", "B.second"), op.set("B.second", "C.end"), op.delete("B.first"));
  assert.equal(await bank.update(async (tx) => {
    const first = await tx.text("A.head");
    await relink();
    return tx.text(await tx.text(first));
  }), "found");
  const sweep = async (tx) => tx.write(op.withdraw("C.gap", await tx.balance("C.gap")));
  const { txn } = await bank.updateOnce("A.sweep", sweep);
  assert.deepEqual(await bank.updateOnce("A.sweep", sweep), { repeated: true, txn });
  await assert.rejects(bank.updateOnce("A.next", sweep), aborted("invalid", { index: 0, message: /bad amount 0/ }));
});

test("what it is given to read is its own, and a hold that stays is no conflict", async (t) => {
  const { bank } = await up(t, "--history", "1h");
  await bank.run([op.set("A.t", Uint8Array.of(255)), op.create("A.x", 5n), op.hold("A.x", 5n, "A.h")]);
  const fn = async (tx) => {
    const bytes = await tx.bytes("A.t");
    await assert.rejects(tx.balance("A.h"), aborted("wrong_kind_of_key"));
    bytes[0]--;
    tx.write(op.set("A.t", bytes), op.credit("A.x", 1n));
  };
  await bank.update(fn, { memo: "first" });
  await bank.updateOnce("A.k", fn, { memo: "second" });
  const [value, { entries }] = await bank.read([op.get("A.t"), op.history("A.x", { limit: 2 })]);
  assert.deepEqual([value.bytes, entries.map((change) => change.memo)], [Uint8Array.of(253), ["second", "first"]]);
});

test("one whose outcome is unknown can be repeated under its key", async (t) => {
  const { bank, nats } = await up(t);
  const deaf = client(nats, { meddle: async (request, send) => (request.once ? (await replyTo(send), []) : send()) });
  const { name, once } = await deaf.update(increment, { timeout: 0 }).catch((error) => error);
  assert.deepEqual([name, (await bank.updateOnce(once, increment)).repeated, await textOf(bank, "A.n")], ["UnknownOutcomeError", true, "1"]);
});

test("a failure of its own writes is final, unless what it read has changed", async (t) => {
  const { bank } = await up(t);
  await bank.run([op.set("A.to", "B.gone"), op.open("B.here")]);
  const pay = (intrude) => async (tx) => {
    const to = await tx.text("A.to");
    await intrude?.();
    tx.write(op.set("A.n", "paid"), op.credit(to, 1n));
  };
  await assert.rejects(bank.update(pay()), aborted("not_found", { key: "B.gone", index: 1 }));
  await bank.update(pay(intruder(bank, op.set("A.to", "B.here"))));
  await assert.rejects(bank.update(async (tx) => (await tx.text("A.to"), tx.write(op.ifAbsent("A.n")))), aborted("condition_not_met", { index: 0 }));
  await assert.rejects(bank.update(async (tx) => (await tx.text("A.n"), bank.run([op.delete("A.n")])), { timeout: 0 }), aborted("busy", { key: "A.n", retryable: true }));
});

test("it refuses what it cannot make serializable, even if the function catches that", async (t) => {
  const { bank } = await up(t);
  const write = op.set("A.n", "written");
  for (const [fn, error] of [
    [(tx) => tx.write(write, op.scan("A.")), aborted("invalid")],
    [async (tx) => (tx.write(write), tx.text("A.n").catch(() => {})), aborted("invalid", { message: /read before it writes/ })],
    [async (tx) => (await tx.text("Z.n").catch(() => {}), tx.write(write)), aborted("unknown_branch")],
  ]) {
    await assert.rejects(bank.update(fn), error, String(fn));
  }
  const leaked = await bank.update((tx) => tx);
  assert.throws(() => leaked.write(write), aborted("invalid"));
  await assert.rejects(leaked.text("A.n"), aborted("invalid"));
  assert.equal(await textOf(bank, "A.n"), undefined);
});

test("a delayed commit cannot apply beside that of the next run, though its conditions hold again", async (t) => {
  const { bank, nats } = await up(t);
  await bank.run([op.set("A.flag", "up")]);
  let late;
  const slow = client(nats, {
    meddle: async (request, send) => {
      if (late || !request.once) return send();
      late = send;
      await bank.run([op.set("A.flag", "down")]);
      return [];
    },
  });
  assert.equal(await slow.update(async (tx) => [await tx.text("A.flag"), tx.write(op.deposit("B.y", 1n))][0]), "down");
  await bank.run([op.set("A.flag", "up")]);
  assert.equal((await replyTo(late)).outcome, "aborted");
  assert.deepEqual(await bank.read([op.available("B.y")]), [1n]);
});

test("under a key it commits once, whatever the function then makes of its own effect", async (t) => {
  const { bank } = await up(t);
  const calls = await Promise.all(Array.from({ length: 8 }, () => bank.updateOnce("B.k", increment)));
  const { txn } = calls[0];
  assert.deepEqual(calls.sort((a, b) => a.repeated - b.repeated), [{ repeated: false, txn, value: 1 }, ...Array(7).fill({ repeated: true, txn })]);
  assert.deepEqual(await bank.updateOnce("B.k", () => assert.fail("it exists")), { repeated: true, txn });
  await assert.rejects(bank.updateOnce("B.k", increment, { fingerprint: "other" }), aborted("idempotency_key_reused"));
  await assert.rejects(bank.updateOnce("B.new", () => assert.fail("no")), { message: "no" });
  assert.equal((await bank.updateOnce("B.new", increment)).value, 2);
});
