import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { cpSync, existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { blocks, environment, folder, PACKAGE, up } from "./rig.js";

const modules = join(PACKAGE, "node_modules");

/** The installed packages that these need, themselves included. */
function closure(names) {
  return names.flatMap((name) => [name, ...closure(Object.keys(JSON.parse(readFileSync(join(modules, name, "package.json"))).dependencies ?? {}))]);
}

const TYPED = `
import { connect } from "@nats-io/transport-node";
import { AbortedError, op, Txbus } from "txbus";

const bank = new Txbus(await connect());
const { results: [nothing, account, found] } = await bank.run([op.credit("A.x", 1n), op.balance("A.x"), op.lookup("A.t")]);
export const typed: [undefined, bigint, string | undefined, number] = [nothing, account.balance, found?.kind === "text" ? found.text : "", await bank.update(() => 1)];
const [one] = await bank.runEach([{ ops: [op.balance("A.x")] }, { ops: [op.credit("A.x", 1n)], once: "A.k" }]);
const many = await bank.runEach(["A.x"].map((key) => ({ ops: [op.available(key)] })));
export const each: bigint[] = [one.status === "fulfilled" ? one.value.results[0].balance : 0n, ...many.flatMap((o) => (o.status === "fulfilled" ? o.value.results : []))];
// @ts-expect-error A transaction may have failed.
one.value;
// @ts-expect-error An amount is a bigint.
await bank.transfer("A.x", "B.y", 1);
// @ts-expect-error A lookup may find nothing.
found.kind;
// @ts-expect-error A read is no write.
await bank.update((tx) => tx.write(op.sum("A.")));
// @ts-expect-error There is no such code.
export const misspelled = (error: AbortedError) => error.code === "negative";
`;

test("the packed package runs the manual's first example, and has its types, outside the checkout", async (t) => {
  const { url } = await up(t);
  const [source, app] = [folder(t), folder(t)];
  const run = (cwd, program, ...args) => execFileSync(program, args, { cwd, env: environment({ NATS_URL: url }), encoding: "utf8", stdio: "pipe" });

  // Packing compiles, which must not disturb the other tests.
  for (const name of ["package.json", "tsconfig.json", "README.md", "src"]) cpSync(join(PACKAGE, name), join(source, name), { recursive: true });
  symlinkSync(modules, join(source, "node_modules"));
  run(source, "npm", "pack", "--pack-destination", app);
  // What it needs comes from archives too, so that no registry is asked.
  const needed = Object.keys(JSON.parse(readFileSync(join(PACKAGE, "package.json"))).dependencies);
  for (const name of new Set(closure([...needed, "@nats-io/transport-node"]))) {
    run(modules, "tar", "-czf", join(app, `${name.replace("/", "-")}.tgz`), "-C", join(name, ".."), name.split("/").at(-1));
  }
  const archives = readdirSync(app).map((name) => `./${name}`);
  writeFileSync(join(app, "package.json"), '{"type": "module"}');
  run(app, "npm", "install", "--offline", "--ignore-scripts", "--no-audit", "--cache", folder(t), ...archives);
  assert.ok(!existsSync(join(app, "node_modules", "txbus", "src")));

  const [first, snapshot, update, each] = blocks("reference/javascript.md", "js");
  writeFileSync(join(app, "first.js"), first.replace("await nats.close();", `${snapshot}console.log(total);\n${update}console.log(visits);\n${each}$&`));
  assert.equal(run(app, process.execPath, "first.js"), "65n\n100n\n1\ncommitted\nnegative_balance\n");
  writeFileSync(join(app, "typed.ts"), TYPED);
  run(app, process.execPath, join(modules, "typescript", "bin", "tsc"), "--noEmit", "--strict", "--skipLibCheck", "--module", "nodenext", "--target", "es2022", "typed.ts");
});
