// Runs the real programs on loopback. Whatever it starts ends with its test.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

import { connect } from "@nats-io/transport-node";
import Ajv from "ajv/dist/2020.js";

import { Txbus } from "../dist/index.js";

export const PACKAGE = fileURLToPath(new URL("..", import.meta.url));
export const ROOT = join(PACKAGE, "..", "..");
export const TXBUS = join(ROOT, "bin", "test", "txbus");

/** It is no speed target: it only turns a hang into a failure. */
export const PATIENCE = 60_000;

export async function eventually(what, holds) {
  for (const deadline = Date.now() + PATIENCE; !(await holds()); await sleep(10)) {
    assert.ok(Date.now() < deadline, `gave up waiting for ${what}`);
  }
}

const cleanups = new WeakMap();

/** Runs at the test's end, the last first. */
export function defer(t, cleanup) {
  if (!cleanups.has(t)) {
    cleanups.set(t, []);
    t.after(async () => {
      for (const one of cleanups.get(t).reverse()) await one();
    });
  }
  cleanups.get(t).push(cleanup);
}

export function folder(t) {
  const path = mkdtempSync(join(tmpdir(), "txbus-"));
  defer(t, () => rmSync(path, { recursive: true, force: true, maxRetries: 20 }));
  return path;
}

/** A folder in which a script finds this package, and those that it has installed. */
export function project(t) {
  const path = folder(t);
  mkdirSync(join(path, "node_modules"));
  symlinkSync(PACKAGE, join(path, "node_modules", "txbus"));
  for (const name of ["@nats-io", "express"]) symlinkSync(join(PACKAGE, "node_modules", name), join(path, "node_modules", name));
  return path;
}

const listening = (port) => new Promise((resolve) => {
  const server = createServer().unref().on("error", () => resolve(undefined)).listen(port, "127.0.0.1", () => resolve(server));
});

/**
 * Returns a port that is this process's until it ends, also while the server on it restarts: a listener on the next one keeps the other
 * tests off it. It is below the range that the system hands out.
 */
export async function freePort() {
  for (let tries = 0; tries < 1000; tries++) {
    const port = 30_000 + 2 * Math.floor(Math.random() * 1300);
    const server = (await listening(port + 1)) && (await listening(port));
    if (server) return new Promise((resolve) => server.close(() => resolve(port)));
  }
  assert.fail("no free port");
}

/** The environment without the developer's own settings. */
export function environment(more) {
  const kept = Object.entries(process.env).filter(([name]) => !/^(NATS_|TXBUS_|NODE_TEST|npm_)/.test(name));
  return { ...Object.fromEntries(kept), PATH: `${dirname(process.execPath)}:${process.env.PATH}`, XDG_CONFIG_HOME: "/nonexistent", TXBUS_HTTP: "off", ...more };
}

/** Starts a program, and returns once it has printed `ready`. */
export async function start(t, program, args, ready, env = {}) {
  const child = spawn(program, args, { env: environment(env), stdio: ["ignore", "pipe", "pipe"] });
  const ended = once(child, "exit");
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (data) => (output += data));
  const kill = async () => {
    child.kill("SIGKILL");
    await ended;
  };
  defer(t, async () => {
    await kill();
    assert.doesNotMatch(output, /^(panic|fatal error):/m);
  });
  await Promise.race([ended, eventually(`${program} to start`, () => output.includes(ready) || child.exitCode !== null)]);
  assert.ok(output.includes(ready), output);
  return { kill };
}

/** Starts `txbus up`, in memory unless it is given `--data`, and connects to it. */
export async function up(t, ...flags) {
  const url = `127.0.0.1:${await freePort()}`;
  const storage = flags.includes("--data") ? [] : ["--memory"];
  const restart = () => start(t, TXBUS, ["up", "--listen", url, ...storage, ...flags], "txbus is up");
  const server = await restart();
  const nats = await connect({ servers: url, maxReconnectAttempts: -1, reconnectTimeWait: 100 });
  defer(t, () => nats.close());
  return { url, server, restart, nats, bank: client(nats) };
}

const ajv = new Ajv({ strict: false, validateFormats: false });
export const schema = (name) => JSON.parse(readFileSync(join(ROOT, "docs", "schema", `${name}.json`)));
const [fitsRequest, fitsReply] = [ajv.compile(schema("request")), ajv.compile(schema("reply"))];

const misfits = [];
process.on("beforeExit", () => assert.deepEqual(misfits.splice(0), []));

/**
 * Returns a client whose traffic is checked against the schemas. Each request passes through `meddle`, which may send it, late or
 * never, and returns the replies that the client is to see. Unless it is `hasty`, no try times out because the machine is slow.
 */
export function client(nats, { meddle = (_, send) => send(), hasty = false, ...options } = {}) {
  async function* send(subject, payload, settings) {
    for await (const message of await nats.requestMany(subject, payload, hasty ? settings : { ...settings, maxWait: PATIENCE })) {
      const reply = message.string().startsWith('{"outcome"') ? message.json() : undefined;
      if (reply && !(fitsReply(reply) && (reply.error?.retryable === false || fitsRequest(parse(payload))))) misfits.push([parse(payload), reply]);
      yield message;
    }
  }
  const parse = (payload) => JSON.parse(Buffer.from(payload));
  return new Txbus({
    info: nats.info,
    isClosed: () => nats.isClosed(),
    isDraining: () => nats.isDraining(),
    status: nats.status?.bind(nats),
    requestMany: async (subject, payload, settings) => meddle(parse(payload), () => send(subject, payload, settings), settings),
  }, { timeout: PATIENCE, ...options });
}

/** Sends a request, and returns its reply. */
export async function replyTo(send) {
  for await (const message of send()) return message.json();
}

export const aborted = (code, more = {}) => ({ name: "AbortedError", code, ...more });

/** The fenced blocks of one language in a page of the docs. */
export function blocks(page, language) {
  const text = readFileSync(join(ROOT, "docs", page), "utf8");
  return [...text.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\`$`, "gms"))].map((match) => match[1]);
}
