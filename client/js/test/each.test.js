import assert from "node:assert/strict";
import { test } from "node:test";

import { op } from "../dist/index.js";
import { aborted, client, replyTo, up } from "./rig.js";

const pay = (amount, terms = {}) => ({ ops: [op.withdraw("A.x", amount), op.credit("B.y", amount)], ...terms });
const endOf = ({ value, reason }) => (value ? (value.repeated ? "repeated" : "committed") : (reason.code ?? reason.name));

/** Returns a client whose batches go through `meddle`, and how many transactions each of its requests has had. */
function watched(nats, meddle = (send) => send()) {
  const sizes = [];
  const bank = client(nats, {
    meddle: (request, send, settings) => {
      sizes.push(request.each?.length ?? 1);
      return request.each ? meddle(send, settings) : send();
    },
  });
  return { bank, sizes };
}

test("runEach", async (t) => {
  const cluster = await up(t);
  const { nats } = cluster;
  const paid = async () => (await cluster.bank.run([op.available("B.y")])).results[0];
  const funded = (name, run) => t.test(name, async () => {
    await cluster.bank.run([op.create("A.x", 10_000n), op.open("B.y")]);
    await run();
    const { results: [x, y] } = await cluster.bank.run([op.available("A.x"), op.available("B.y")]);
    await cluster.bank.run([...(x ? [op.withdraw("A.x", x)] : []), ...(y ? [op.withdraw("B.y", y)] : []), op.close("A.x"), op.close("B.y")]);
  });
  const narrow = (max_payload) => ({ info: { max_payload }, isClosed: () => false, isDraining: () => false, requestMany: nats.requestMany.bind(nats) });

  await funded("gives each its own outcome, in one request", async () => {
    const { bank, sizes } = watched(nats);
    const each = [pay(3n, { once: "A.k" }), pay(20_000n), { ops: [op.lookup("A.none")] }, pay(1n, { memo: "m" })];
    const outcomes = await bank.runEach(each);
    assert.deepEqual(outcomes.map(endOf), ["committed", "negative_balance", "committed", "committed"]);
    assert.deepEqual([outcomes[1].reason.key, outcomes[2].value.results, sizes], ["A.x", [undefined], [4]]);
    assert.equal((await bank.runEach(each.slice(0, 2)))[0].value.txn, outcomes[0].value.txn);
    assert.deepEqual([await bank.runEach([]), await paid()], [[], 4n]);
  });

  await funded("fails a malformed transaction by itself", async () => {
    const bad = [pay(1n, { onse: "A.k" }), pay(1n, { fingerprint: "f" }), pay(1n).ops, null, {}, { ops: [op.credit("no branch", 1n)] }];
    const outcomes = await cluster.bank.runEach([pay(1n), ...bad, pay(2n)]);
    assert.deepEqual(outcomes.map(endOf), ["committed", ...bad.map(() => "invalid"), "committed"]);
    await assert.rejects(cluster.bank.runEach(pay(1n)), aborted("invalid"));
    await assert.rejects(cluster.bank.runEach([pay(1n)], { once: "A.k" }), aborted("invalid"));
    assert.equal(await paid(), 3n);
  });

  await funded("applies each once if the reply is lost, and sends none again that has no key", async () => {
    const waits = [];
    const { bank, sizes } = watched(nats, async (send, { maxWait }) => (waits.push(maxWait > 2000), await replyTo(send), []));
    const outcomes = await bank.runEach([pay(1n), pay(2n, { once: false }), pay(4n, { once: "B.k" }), pay(8n, { once: false })]);
    assert.deepEqual(outcomes.map(endOf), ["committed", "UnknownOutcomeError", "repeated", "UnknownOutcomeError"]);
    assert.deepEqual([sizes, waits, await paid()], [[2, 2, 1, 1], [false, true], 15n]);
  });

  await funded("says aborted only of what a late batch cannot commit", async () => {
    let late;
    const { bank } = watched(nats, (send) => ((late = send), []));
    const outcomes = await bank.runEach([pay(20_000n), pay(20_000n, { once: "A.late" })]);
    assert.deepEqual(outcomes.map(endOf), ["negative_balance", "UnknownOutcomeError"]);
    await cluster.bank.run([op.credit("A.x", 40_000n)]);
    assert.deepEqual((await replyTo(late)).replies.map((reply) => reply.error?.code), ["idempotency_key_reused", undefined]);
  });

  await funded("tries again only those that were refused as busy", async () => {
    const busy = { outcome: "aborted", error: { code: "busy", retryable: true, message: "busy" } };
    const replies = [{ outcome: "committed", txn: "tx1@c", results: [{}, {}] }, busy];
    const { bank } = watched(nats, () => [{ string: () => JSON.stringify({ outcome: "each", replies }) }]);
    const outcomes = await bank.runEach([pay(1n, { once: false }), pay(2n, { once: false })]);
    assert.deepEqual([outcomes.map(endOf), await paid()], [["committed", "committed"], 2n]);
  });

  await funded("splits by count, by bytes and by the room for outcomes", async () => {
    const sizesOf = async (connection, each) => {
      const { bank, sizes } = watched(connection);
      assert.deepEqual(new Set((await bank.runEach(each)).map(endOf)), new Set(["committed"]));
      return sizes;
    };
    assert.deepEqual(await sizesOf(narrow(1 << 20), Array(4002).fill({ ops: [] })), [1000, 1000, 1000, 1000, 2]);
    assert.deepEqual(await sizesOf(narrow(1024), Array(6).fill(pay(1n))), [4, 2]);
    assert.deepEqual(await sizesOf(narrow(1024), Array(3).fill(pay(1n, { memo: "é".repeat(150) }))), [2, 1]);
  });

  await t.test("sends no more once its time is up", async () => {
    const outcomes = await cluster.bank.runEach(Array(4001).fill({ ops: [] }), { timeout: 0 });
    assert.deepEqual(outcomes.slice(-2).map(endOf), ["committed", "unavailable"]);
  });

  await t.test("reads again alone what does not fit the batch's reply", async () => {
    const text = "v".repeat(60_000);
    await cluster.bank.run([op.set("A.big", text)]);
    const count = Math.ceil(nats.info.max_payload / text.length) + 1;
    const { bank, sizes } = watched(nats);
    const outcomes = await bank.runEach(Array(count).fill({ ops: [op.get("A.big")] }));
    assert.ok(sizes.length > 1 && outcomes.every(({ value }) => value.results[0].text === text));
  });
});
