// A wallet over HTTP, on txbus. docs/start/wallet.md builds it step by step.
import { connect } from "@nats-io/transport-node";
import express from "express";
import { AbortedError, escapeName, op, place, Txbus, UnknownOutcomeError } from "txbus";

const BRANCHES = ["A", "B", "C", "D", "E"];
const [WORLD, SHOP] = ["A.world", "B.shop"];

const nats = await connect({ servers: process.env.NATS_URL?.split(","), maxReconnectAttempts: -1 });
const bank = new Txbus(nats, { timeout: 10_000 });

/** @type {(kind: string, user: string, ...more: string[]) => string} A key on the user's branch, such as E.user/alice. */
const keyOf = (kind, user, ...more) => `${place(user, BRANCHES)}.${[kind, user, ...more].map(escapeName).join("/")}`;

/** @type {(account: string, floor: bigint | "none") => Promise<void>} Opens an account, unless it is there. */
async function open(account, floor) {
  try {
    await bank.run([op.open(account, floor)]);
  } catch (error) {
    if (!(error instanceof AbortedError && error.code === "condition_not_met")) throw error;
  }
}

/** @type {Record<string, number>} */
const STATUSES = {
  invalid: 400, over_a_limit: 400, overflow: 400, negative_balance: 402, not_found: 404, condition_not_met: 409, idempotency_key_reused: 409,
};

/** @type {(error: Error & {status?: number}) => number} */
function statusOf(error) {
  if (error instanceof AbortedError) return STATUSES[error.code] ?? (error.retryable ? 503 : 500);
  return error instanceof UnknownOutcomeError ? 503 : (error.status ?? 500);
}

/** @type {(message: string) => never} */
function badRequest(message) {
  throw Object.assign(new Error(message), { status: 400 });
}

/** @typedef {express.Request<Record<string, string>, unknown, Record<string, unknown> | undefined>} Request */

const app = express().set("env", "production"); // so that it shows no caller a stack trace
const readBody = express.json({ type: () => true, limit: "4kb" });

/** @type {(method: "get" | "put" | "post", path: string, handle: (request: Request) => Promise<object>) => void} */
function route(method, path, handle) {
  app[method](path, (/** @type {Request} */ request, response) => readBody(request, response, async (bad) => {
    const answer = await (bad ? Promise.reject(bad) : handle(request)).catch((error) => {
      response.status(statusOf(error));
      return { error: error.message };
    });
    response.type("json").send(`${JSON.stringify(answer, (_, value) => (typeof value === "bigint" ? String(value) : value))}\n`);
  }));
}

await open(WORLD, "none");
await open(SHOP, 0n);
const port = Number(process.env.PORT ?? 3000);
app.listen(port, "127.0.0.1", (error) => {
  if (error) throw error;
  console.log(`listening on 127.0.0.1:${port}`);
});

route("put", "/users/:user", async ({ params }) => {
  const account = keyOf("user", params.user);
  await open(account, 0n);
  return { account };
});

route("get", "/users/:user", async ({ params }) => {
  const { results: [{ balance, held }] } = await bank.run([op.balance(keyOf("user", params.user))]);
  return { available: balance - held, balance };
});

/** @type {(request: Request, name: string) => string} A field of the body, or "". */
function field({ body }, name) {
  const value = body?.[name] ?? "";
  return typeof value === "string" ? value : badRequest(`${name} must be a string`);
}

/** @type {(request: Request) => bigint} */
const amountOf = (request) => BigInt(/^\d+$/.exec(field(request, "amount"))?.[0] ?? badRequest("amount must be a string of digits"));

/** @type {(request: Request) => string} The caller's idempotency key, apart from those of other users. */
const onceOf = (request) => keyOf("request", request.params.user, request.get("Idempotency-Key") || badRequest("give an Idempotency-Key"));

route("post", "/users/:user/top-ups", async (request) => {
  const options = { once: onceOf(request), memo: "top-up" };
  const { repeated } = await bank.transfer(WORLD, keyOf("user", request.params.user), amountOf(request), options);
  return { repeated };
});

route("post", "/users/:user/transfers", async (request) => {
  const [from, to, amount] = [keyOf("user", request.params.user), field(request, "to"), amountOf(request)];
  if (to === "" || to === request.params.user) badRequest("to must be another user");
  const { repeated, results: [, , { balance }] } = await bank.run([
    op.withdraw(from, amount),
    op.credit(keyOf("user", to), amount),
    op.balance(from),
  ], { once: onceOf(request), memo: field(request, "memo") });
  return { balance, repeated };
});

route("post", "/users/:user/orders/:order/hold", async (request) => {
  const { user, order } = request.params;
  const hold = keyOf("hold", user, order);
  const { repeated } = await bank.run([
    op.hold(keyOf("user", user), amountOf(request), hold),
    op.expire(hold, "7d"),
  ], { once: hold, memo: `hold for order ${order}` });
  return { repeated };
});

route("post", "/users/:user/orders/:order/release", async ({ params: { user, order } }) => {
  const { repeated } = await bank.run([op.release(keyOf("hold", user, order))], { once: keyOf("release", user, order) });
  return { repeated };
});

route("post", "/users/:user/orders/:order/capture", async (request) => {
  const [{ user, order }, amount] = [request.params, amountOf(request)];
  const { repeated } = await bank.run([
    op.capture(keyOf("hold", user, order), amount),
    op.publish("order.paid", JSON.stringify({ amount: String(amount), order, user })),
    op.credit(SHOP, amount),
  ], { once: keyOf("capture", user, order), memo: `order ${order}` });
  return { repeated };
});

route("get", "/users/:user/statement", async ({ params, query }) => {
  const [page] = await bank.read([op.history(keyOf("user", params.user), { before: String(query.before ?? ""), limit: 20 })]);
  return { entries: page.entries.map(({ balance, delta, memo, time }) => ({ balance, delta, memo, time })), next: page.next ?? "" };
});

route("get", "/total", async () => {
  const [shop, world, ...sums] = await bank.read([op.balance(SHOP), op.balance(WORLD), ...BRANCHES.map((branch) => op.sum(`${branch}.user/`))]);
  const users = sums.reduce((total, { sum }) => total + sum, 0n);
  return { shop: shop.balance, total: shop.balance + users + world.balance, users, world: world.balance };
});
