import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { blocks, environment, eventually, folder, freePort, PATIENCE, project, ROOT, start, up } from "../rig.js";

const PROGRAMS = { js: "js/wallet.js", go: "go/main.go" };

// Beyond the guide: bad input gets a clear refusal, and users' text stays text.
const REFUSALS = [
  [400, "/users/alice/transfers", { to: "bob", amount: "1" }, ""],
  [400, "/users/alice/transfers", { to: "bob", amount: "-1" }],
  [400, "/users/alice/transfers", { to: "bob", amount: "1.5" }],
  [400, "/users/alice/transfers", { to: "bob", amount: 1 }],
  [400, "/users/alice/transfers", { to: "bob" }],
  [400, "/users/alice/transfers", { to: ["bob"], amount: "1" }],
  [400, "/users/alice/transfers", { to: "bob", amount: "9".repeat(20) }],
  [400, "/users/alice/transfers", { to: "bob", amount: "1", memo: "m".repeat(2000) }],
  [400, "/users/alice/transfers", "no object"],
  [400, "/users/alice/transfers", { to: "bob", amount: String(2n ** 63n - 1n) }],
  [400, "/users/alice/transfers", { to: "alice", amount: "1000" }],
  [400, "/users/alice/transfers", { amount: "1" }],
  [402, "/users/alice/transfers", { to: "bob", amount: "26", memo: "x\nDEPOSIT E.user/alice 1" }],
  [404, "/users/alice/transfers", { to: "bob 1\nDEPOSIT D.user/bob", amount: "1" }],
  [404, "/users/alice/orders/18/capture", { amount: "1" }],
  [409, "/users/alice/orders/17/capture", { amount: "1" }],
];

for (const [language, file] of Object.entries(PROGRAMS)) {
  test(`the guide makes examples/wallet/${file}, which answers as it shows`, async (t) => {
    const source = blocks("start/wallet.md", language).join("\n");
    assert.equal(source, readFileSync(join(ROOT, "examples", "wallet", file), "utf8"));
    const cluster = await up(t, "--data", folder(t), "--history", "90d");
    const port = await freePort();
    const script = join(project(t), "wallet.mjs");
    writeFileSync(script, source);
    const [program, ...args] = language === "js" ? [process.execPath, script] : [join(ROOT, "bin", "test", "wallet")];
    await start(t, program, args, `listening on 127.0.0.1:${port}`, { NATS_URL: cluster.url, PORT: String(port) });

    const env = environment({ NATS_URL: cluster.url, no_proxy: "*", PATH: `${join(ROOT, "bin", "tools")}:${process.env.PATH}` });
    const timeless = (text) => text.replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, "TIME").trim();
    const type = (command) =>
      timeless(execFileSync("bash", ["-c", command.replace("localhost:3000", `127.0.0.1:${port}`)], { env, encoding: "utf8", stdio: "pipe", timeout: PATIENCE }));
    const steps = blocks("start/wallet.md", "console").join("").split(/^\$ /m).slice(1).map((step) => step.split(/\n(.*)/s));
    assert.ok(steps.length >= 20);
    for (const [command, output] of steps) {
      if (command.startsWith("nats")) await eventually("the event to be stored", () => type("nats stream ls --names").includes("TXBUS-EVENTS"));
      assert.equal(type(command), timeless(output), command);
    }

    for (const [status, path, body, key = "refused"] of REFUSALS) {
      const response = await fetch(`http://127.0.0.1:${port}${path}`, { method: "POST", headers: { "Idempotency-Key": key }, body: JSON.stringify(body) });
      const { error } = await response.json();
      assert.deepEqual([response.status, typeof error], [status, "string"], `${JSON.stringify(body)}: ${error}`);
    }

    await cluster.server.kill();
    await cluster.restart();
    const [total, want] = steps.at(-1);
    await eventually("the same total", () => type(total) === want.trim());
  });
}
