import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { jetstream, jetstreamManager } from "@nats-io/jetstream";

import { op, place } from "../dist/index.js";
import { aborted, blocks, eventually, folder, PATIENCE, project, up } from "./rig.js";

/** The page's own code. */
async function recipes(t) {
  const path = join(project(t), "recipes.mjs");
  writeFileSync(path, blocks("start/recipes.md", "js").join("\n"));
  return import(path);
}

const many = (count, call) => Promise.all(Array.from({ length: count }, (_, i) => call(i)));

test("a unique index", async (t) => {
  const [{ bank }, { setEmail }] = [await up(t), await recipes(t)];
  const won = await many(10, (i) => setEmail(bank, `user ${i}`, "a@example.com"));
  assert.equal(won.filter(Boolean).length, 1);
  const winner = `user ${won.indexOf(true)}`;
  assert.equal(await setEmail(bank, winner, "a@example.com"), true);
  assert.equal(await setEmail(bank, winner, "b@example.com"), true);
  assert.deepEqual([await setEmail(bank, "other", "b@example.com"), await setEmail(bank, "other", "a@example.com")], [false, true]);
});

test("a lease", async (t) => {
  const [{ bank }, { acquire, renew, giveUp, whileHeld }] = [await up(t), await recipes(t)];
  const won = await many(10, (i) => acquire(bank, "A.lease", `holder ${i}`, "1h"));
  assert.equal(won.filter(Boolean).length, 1);
  const first = `holder ${won.indexOf(true)}`;
  await renew(bank, "A.lease", first, "1ms");
  await eventually("the lease to expire", () => acquire(bank, "A.lease", "second", "1h"));
  await assert.rejects(whileHeld(bank, "A.lease", first, op.set("B.work", "late")), aborted("condition_not_met"));
  await giveUp(bank, "A.lease", "second");
  assert.equal(await acquire(bank, "A.lease", "third"), true);
});

test("a counter", async (t) => {
  const [{ bank }, { count, nextNumber }] = [await up(t), await recipes(t)];
  await many(20, () => count(bank, "A.n"));
  const numbers = await many(20, (i) => nextNumber(bank, "A.n", `A.invoice/${i % 10}`));
  assert.deepEqual(numbers.slice(10), numbers.slice(0, 10));
  assert.deepEqual(numbers.slice(10).map(Number).sort(), [21, 22, 23, 24, 25, 26, 27, 28, 29, 30]);
});

test("exactly-once consumption", async (t) => {
  const [{ bank, nats }, { givePoints }] = [await up(t, "--data", folder(t), "--events-age", "1h"), await recipes(t)];
  await many(5, (i) => bank.run([op.publish("order.paid", '{"user":"ann"}')], { once: `A.order/${i}` }));
  const manager = await jetstreamManager(nats);
  // A second consumer gets them all again, as the first would after a crash.
  for (const name of ["first", "again"]) {
    await eventually("the stream", () => manager.consumers.add("TXBUS-EVENTS", { durable_name: name, ack_policy: "explicit" }).catch(() => false));
    const consumer = await jetstream(nats).consumers.get("TXBUS-EVENTS", name);
    await givePoints(bank, await consumer.fetch({ max_messages: 5, expires: PATIENCE }));
    await eventually("the acknowledgements", async () => (await consumer.info()).ack_floor.stream_seq === 5);
  }
  assert.deepEqual(await bank.read([op.available(`${place("ann", [..."ABCDE"])}.points/ann`)]), [5n]);
});
