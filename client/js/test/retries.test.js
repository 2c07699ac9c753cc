import assert from "node:assert/strict";
import { test } from "node:test";

import { jetstreamManager } from "@nats-io/jetstream";

import { op } from "../dist/index.js";
import { aborted, client, eventually, folder, PATIENCE, replyTo, start, TXBUS, up } from "./rig.js";

/** Returns a client whose nth request goes through the nth step, and whose later ones are left alone. */
function troubled(nats, ...steps) {
  return client(nats, { meddle: (_, send, settings) => (steps.shift() ?? (() => send()))(send, settings) });
}

const loseReply = async (send) => (await replyTo(send), []);

async function funded(t, balance, ...flags) {
  const cluster = await up(t, ...flags);
  await cluster.bank.run([op.create("A.x", balance), op.open("B.y")]);
  return { ...cluster, paid: async () => (await cluster.bank.run([op.available("B.y")])).results[0] };
}

test("a write whose reply is lost applies once", async (t) => {
  const { nats, paid } = await funded(t, 10n);
  assert.equal((await troubled(nats, loseReply, loseReply).transfer("A.x", "B.y", 3n)).repeated, false);
  assert.equal((await troubled(nats, loseReply).transfer("A.x", "B.y", 3n, { once: "B.k" })).repeated, true);
  await assert.rejects(troubled(nats, loseReply).transfer("A.x", "B.y", 3n, { once: false }), { name: "UnknownOutcomeError", once: undefined });
  assert.equal(await paid(), 9n);
  assert.deepEqual(await troubled(nats, loseReply).read([op.available("A.x")]), [1n]);
});

test("at the end of its time a write is unknown, and can be repeated under its key", async (t) => {
  const { nats, bank, paid } = await funded(t, 10n);
  const error = await troubled(nats, loseReply).transfer("A.x", "B.y", 3n, { timeout: 0 }).catch((thrown) => thrown);
  assert.equal(error.name, "UnknownOutcomeError");
  assert.equal((await bank.transfer("A.x", "B.y", 3n, { once: error.once })).repeated, true);
  assert.equal(await paid(), 3n);
  await assert.rejects(troubled(nats, loseReply).read([op.get("A.x")], { timeout: 0 }), aborted("unavailable"));
});

test("each try waits twice as long, and a write that cannot be sent again for all the time", async (t) => {
  const { nats } = await funded(t, 10n);
  const waits = [];
  const note = (step) => (send, { maxWait }) => (waits.push(maxWait), step(send));
  await troubled(nats, note(loseReply), note(loseReply), note((send) => send())).transfer("A.x", "B.y", 1n);
  await troubled(nats, note((send) => send())).transfer("A.x", "B.y", 1n, { once: false, timeout: 1e9 });
  assert.deepEqual([...waits.slice(0, 3), waits[3] > 1e8], [2000, 4000, 8000, true]);
});

test("a retry is of what the call was given, whatever its caller changes meanwhile", async (t) => {
  const { nats, paid } = await funded(t, 0n);
  const headers = { Try: ["1"] };
  const ops = [op.credit("B.y", 3n), op.publish("paid", "", headers)];
  const { results } = await troubled(nats, (send) => (headers.Try.push("2"), ops.push(op.get("A.x")), loseReply(send))).run(ops);
  assert.deepEqual([results.length, await paid()], [2, 3n]);
});

test("a connection that closes under a write leaves it unknown", async (t) => {
  const { nats, bank } = await up(t);
  const ask = async (line) => (await nats.request("branch.A.ops", line, { timeout: PATIENCE })).string();
  assert.deepEqual([await ask("holder SET t locked"), await ask("holder PREPARE")], ["OK", "YES"]);
  const arrived = nats.subscribe("coord.any.run", { max: 1, callback: () => {} });
  await Promise.all([assert.rejects(bank.run([op.set("A.t", "waits")]), { name: "UnknownOutcomeError" }), arrived.closed.then(() => nats.close())]);
});

// In these four the first try is delayed, and the second finds too little money.

test("a try that comes after the call has said aborted cannot commit", async (t) => {
  const { nats, bank, paid } = await funded(t, 0n);
  let late;
  await assert.rejects(troubled(nats, (send) => ((late = send), [])).transfer("A.x", "B.y", 3n), aborted("negative_balance"));
  await bank.run([op.credit("A.x", 3n)]);
  assert.equal((await replyTo(late)).error.code, "idempotency_key_reused");
  assert.equal(await paid(), 0n);
});

test("a try that commits just after a later one was refused is reported", async (t) => {
  const { nats, bank, paid } = await funded(t, 0n);
  let late, first;
  const { txn } = await troubled(nats, (send) => ((late = send), []), (send) => send(), async (send) => {
    await bank.run([op.credit("A.x", 3n)]);
    first = await replyTo(late);
    return send();
  }).transfer("A.x", "B.y", 3n);
  assert.deepEqual([txn, await paid()], [first.txn, 3n]);
});

test("it is unknown unless its key is known to be used up", async (t) => {
  const { nats } = await funded(t, 0n);
  const lose = () => [];
  const slow = troubled(nats, lose, (send) => send(), () => Promise.reject(Object.assign(new Error("denied"), { name: "PermissionViolationError" })));
  await assert.rejects(slow.transfer("A.x", "B.y", 3n), { name: "UnknownOutcomeError", message: /negative balance/ });
});

test("the caller's key is not used up, so its outcome stays unknown", async (t) => {
  const { nats, bank, paid } = await funded(t, 0n);
  const call = troubled(nats, () => []).transfer("A.x", "B.y", 3n, { once: "A.k" });
  await assert.rejects(call, { name: "UnknownOutcomeError", once: "A.k", message: /negative balance/ });
  await bank.run([op.credit("A.x", 3n)]);
  await bank.transfer("A.x", "B.y", 3n, { once: "A.k" });
  assert.equal(await paid(), 3n);
});

test("a stream's acknowledgement is not taken for the reply", async (t) => {
  const { nats, bank, paid } = await funded(t, 10n, "--data", folder(t));
  const { streams } = await jetstreamManager(nats);
  await streams.add({ name: "AUDIT", subjects: ["coord.any.run"], storage: "memory" });
  await bank.transfer("A.x", "B.y", 3n, { once: false });
  assert.equal(await paid(), 3n);
  assert.ok((await streams.info("AUDIT")).state.messages >= 2);
});

test("calls go on through killed coordinators, and a killed NATS with all the branches", async (t) => {
  const cluster = await up(t, "--branch-only", "--data", folder(t));
  const coordinator = () => start(t, TXBUS, ["serve", "--nats", cluster.url], "msg=ready");
  let victim = await coordinator();
  const sent = new Map();
  const bank = client(cluster.nats, { hasty: true, meddle: (request, send) => (request.once && sent.set(request.once, (sent.get(request.once) ?? 0) + 1), send()) });
  await bank.run([op.open("A.world", "none"), op.open("B.y")]);

  let [transfers, increments, going] = [0n, 0, true];
  const working = Promise.all(Array.from({ length: 12 }, async (_, worker) => {
    while (going) {
      if (worker < 10) {
        await bank.transfer("A.world", "B.y", 1n);
        transfers++;
      } else {
        await bank.update(async (tx) => tx.write(op.set("C.n", String(Number((await tx.text("C.n")) ?? 0) + 1))));
        increments++;
      }
    }
  }));
  const progress = (from = { transfers, increments }) =>
    Promise.race([working, eventually("calls to commit", () => transfers > from.transfers + 50n && increments > from.increments + 2)]);
  try {
    for (let kills = 0; kills < 2; kills++) {
      await progress();
      const next = await coordinator();
      await victim.kill();
      victim = next;
    }
    await progress();
    await cluster.server.kill();
    await cluster.restart();
    await progress();
  } finally {
    going = false;
  }
  await working;
  const [world, y, n] = await bank.read([op.available("A.world"), op.available("B.y"), op.get("C.n")]);
  assert.deepEqual([-world, y, n.text], [transfers, transfers, String(increments)]);
  assert.ok([...sent.values()].some((tries) => tries > 1), "no call has met a fault");
});

test("what is under way is sent again on reconnection, and applies once", async (t) => {
  const { nats, paid } = await funded(t, 100n);
  for (const call of [
    (bank) => bank.transfer("A.x", "B.y", 1n),
    (bank) => bank.runEach([1, 2].map(() => ({ ops: [op.withdraw("A.x", 1n), op.credit("B.y", 1n)] }))),
    (bank) => bank.update((tx) => tx.write(op.credit("B.y", 1n))),
  ]) {
    // The first try commits, and neither its reply nor its timeout ever comes.
    await call(troubled(nats, async (send) => (await replyTo(send), await nats.reconnect(), new Promise(() => {}))));
  }
  assert.equal(await paid(), 4n);
});

test("a write without a key is not sent again on reconnection", async (t) => {
  const { nats, paid } = await funded(t, 10n);
  const reconnected = async (send) => (await replyTo(send), await nats.reconnect(), await paid(), []);
  await assert.rejects(troubled(nats, reconnected).transfer("A.x", "B.y", 1n, { once: false }), { name: "UnknownOutcomeError" });
  assert.equal(await paid(), 1n);
});

test("a call waits while the connection is down, and is not in doubt for that", async (t) => {
  const { nats, bank, server, restart, paid } = await funded(t, 10n, "--data", folder(t));
  const statuses = nats.status();
  await server.kill();
  for await (const { type } of statuses) if (type === "disconnect") break;
  const calls = Promise.all([bank.transfer("A.x", "B.y", 1n, { once: false }), bank.transfer("A.x", "B.y", 2n)]);
  await assert.rejects(bank.transfer("A.x", "B.y", 4n, { timeout: 0 }), aborted("unavailable", { message: /not connected/ }));
  await restart();
  await calls;
  assert.equal(await paid(), 3n);
});

test("a try that a reconnection has cut short is in doubt, if there is no time for another", async (t) => {
  const { nats, paid } = await funded(t, 10n);
  const cut = async (send) => (await replyTo(send), await nats.reconnect(), new Promise(() => {}));
  await assert.rejects(troubled(nats, cut).transfer("A.x", "B.y", 1n, { timeout: 0 }), { name: "UnknownOutcomeError" });
  assert.equal(await paid(), 1n);
});
