import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { test } from "node:test";

import { build } from "esbuild";

import { defer, environment, eventually, folder, freePort, project, ROOT, start, TXBUS } from "../rig.js";

const script = (websocket) => `
import { wsconnect } from "@nats-io/nats-core";
import { escapeName, op, place, Txbus } from "txbus";

async function main() {
  const bank = new Txbus(await wsconnect({ servers: "ws://${websocket}" }));
  const key = place("é", ["A", "B"]) + "." + escapeName("é");
  await bank.run([op.create("A.x", 2n ** 60n), op.open(key), op.set("B.t", Uint8Array.of(255, 0))]);
  await bank.transfer("A.x", key, 1n);
  const code = await bank.transfer(key, "A.x", 2n).catch((error) => error.code);
  return [code, await bank.update(async (tx) => [await tx.balance("A.x"), await tx.bytes("B.t")])].join(" ");
}
main().catch(String).then((result) => fetch("/result?" + encodeURIComponent(result)));
`;

test("it runs in a browser, on the core package's WebSocket", async (t) => {
  const [dir, url, websocket] = [project(t), `127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
  writeFileSync(join(dir, "nats.conf"), `listen: "${url}"\nwebsocket { listen: "${websocket}", no_tls: true }\n`);
  await start(t, join(ROOT, "bin", "tools", "nats-server"), ["-c", join(dir, "nats.conf")], "Server is ready");
  await start(t, TXBUS, ["serve", "A", "B", "--memory", "--nats", url], "msg=ready");
  const bundle = await build({ stdin: { contents: script(websocket), resolveDir: dir }, bundle: true, platform: "browser", write: false });

  let result;
  const server = createServer((request, response) => {
    const [path, query] = request.url.split("?");
    if (path === "/result") result = decodeURIComponent(query);
    response.setHeader("Content-Type", `text/${path === "/main.js" ? "javascript" : "html"}; charset=utf-8`);
    response.end(path === "/main.js" ? bundle.outputFiles[0].text : '<script src="/main.js"></script>');
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  defer(t, () => server.close().closeAllConnections());

  const flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync"];
  if (process.getuid?.() === 0) flags.push("--no-sandbox");
  const profile = folder(t);
  const browser = spawn("chromium", [...flags, `--user-data-dir=${profile}`, `http://127.0.0.1:${server.address().port}/`], {
    env: environment({ XDG_CONFIG_HOME: profile }), stdio: "ignore", detached: true,
  });
  await once(browser, "spawn");
  defer(t, () => process.kill(-browser.pid, "SIGKILL"));
  await eventually("the page's result", () => result);
  assert.equal(result, `negative_balance ${2n ** 60n - 1n},255,0`);
});
