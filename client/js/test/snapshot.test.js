import assert from "node:assert/strict";
import { test } from "node:test";

import { op } from "../dist/index.js";
import { aborted, client, eventually, PATIENCE, start, TXBUS, up } from "./rig.js";

const KEYS = Array.from({ length: 12 }, (_, i) => `A.u/${String(i).padStart(2, "0")}`);

async function funded(t, ...flags) {
  const cluster = await up(t, ...flags);
  await cluster.bank.run([...KEYS.map((key) => op.create(key, 10n)), op.create("B.y", 10n)]);
  const requests = [];
  const watched = client(cluster.nats, { meddle: (request, send) => (requests.push(request), send()) });
  const hasEnded = () => requests.at(-1).end_snapshot === true;
  return { ...cluster, watched, requests, hasEnded };
}

/** Tells whether the snapshot that the last request has named is gone. */
async function isGone(nats, requests) {
  const reply = await nats.request("coord.any.run", JSON.stringify({ snapshot: requests.at(-1).snapshot, ops: [] }), { timeout: PATIENCE });
  return reply.json().error?.code === "snapshot_too_old";
}

async function total(entries, atFirst) {
  let sum = 0n;
  for await (const { key, balance } of entries) {
    if (key === KEYS[0]) await atFirst();
    sum += balance;
  }
  return sum;
}

test("a scan is of one instant, whichever coordinators get its requests", async (t) => {
  const { url, bank } = await funded(t);
  await start(t, TXBUS, ["serve", "--nats", url], "msg=ready");
  const move = () => bank.transfer(KEYS[0], KEYS.at(-1), 1n);
  for (let i = 0; i < 5; i++) assert.equal(await total(bank.scan("A.u/", { pageSize: 1 }), move), 120n);
  assert.equal(await total(bank.scan("A.u/", { pageSize: 1, snapshot: false }), move), 121n);
});

test("a scan ends its snapshot, however its loop ends", async (t) => {
  const { nats, watched, requests } = await funded(t);
  for (const loop of [
    (entries) => total(entries, () => {}),
    (entries) => assert.rejects(total(entries, () => Promise.reject(new Error("mine"))), { message: "mine" }),
    async (entries) => {
      for await (const entry of entries) if (entry.key === KEYS[1]) break;
    },
  ]) {
    await loop(watched.scan("A.u/", { pageSize: 1 }));
    assert.ok(await isGone(nats, requests));
  }
});

test("a loop may outlast its snapshot, whether it waits or computes", async (t) => {
  const { nats, bank, watched, requests, hasEnded } = await funded(t);
  const move = () => bank.transfer(KEYS[0], KEYS.at(-1), 1n);
  const waits = async () => (await move(), eventually("the scan to be read ahead", hasEnded));
  assert.equal(await total(watched.scan("A.u/", { pageSize: 1 }), waits), 120n);

  const entries = watched.scan("A.u/", { pageSize: 2 });
  await entries.next();
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100);
  await entries.next();
  assert.ok(hasEnded() && (await isGone(nats, requests)));
  assert.equal(await total(entries, () => {}), 101n);
});

test("several reads share a snapshot, and a failure does not end it", async (t) => {
  const { nats, bank, watched, requests } = await funded(t, "--history", "1h");
  let escaped;
  const seen = await watched.snapshot(async (snapshot) => {
    escaped = snapshot;
    await bank.transfer(KEYS[0], "B.y", 3n);
    await assert.rejects(snapshot.read([op.get("A.none")]), aborted("not_found"));
    await assert.rejects(snapshot.read([op.deposit("B.y", 1n)]), aborted("invalid"));
    const [[y], sum] = await Promise.all([snapshot.read([op.available("B.y")]), total(snapshot.scan("A.u/", { pageSize: 5 }), () => {})]);
    return [y, sum, (await snapshot.history("B.y").next()).value.balance];
  });
  assert.deepEqual(seen, [10n, 120n, 10n]);
  assert.ok(await isGone(nats, requests));
  await assert.rejects(escaped.read([op.get("B.y")]), aborted("invalid"));
});

test("a snapshot is refreshed while its function waits", async (t) => {
  const { watched, requests } = await funded(t);
  await watched.snapshot(async () => {
    const now = performance.now.bind(performance);
    t.mock.method(performance, "now", () => now() + 20_000);
    await eventually("a refresh", () => requests.length > 1);
  });
  assert.deepEqual(requests[1], { read_only: true, snapshot: requests.at(-1).snapshot, ops: [] });
});

test("a snapshot that is lost gives an error at once, and no later state", async (t) => {
  const { bank } = await funded(t, "--max-snapshot-memory", "1KiB");
  await bank.run([op.set("A.t", "x".repeat(4000))]);
  await bank.snapshot(async (snapshot) => {
    await bank.run([op.set("A.t", "new")]);
    const rereads = eventually("the snapshot to be dropped", async () => assert.equal((await snapshot.read([op.get("A.t")]))[0].text.length, 4000));
    await assert.rejects(rereads, aborted("snapshot_too_old", { retryable: false }));
  });
});

test("a page size that JSON would write as null is refused, and not taken for no limit", async (t) => {
  const { watched, requests } = await funded(t, "--history", "1h");
  for (const size of [NaN, Infinity]) {
    await assert.rejects(watched.scan("A.u/", { pageSize: size }).next(), aborted("invalid", { message: /whole number/ }));
    await assert.rejects(watched.history(KEYS[0], { pageSize: size }).next(), aborted("invalid", { message: /whole number/ }));
    assert.throws(() => op.scan("A.u/", { limit: size }), aborted("invalid"));
    assert.throws(() => op.history(KEYS[0], { before: size }), aborted("invalid"));
  }
  assert.deepEqual(requests, []);
});
