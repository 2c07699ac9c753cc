// Fails when a change would break what the package has promised. UPDATE=1 adds to the record, and never takes from it.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import ts from "typescript";

import { PACKAGE, ROOT } from "./rig.js";

const RECORD = join(ROOT, "test/promises/testdata/javascript.txt");
/** Types whose members are not for use. */
const OPAQUE = ["Op"];

/** Returns a line for each export, for each of its members, and for each case of a union. */
function describeExports() {
  const index = join(PACKAGE, "src/index.ts");
  const { config } = ts.readConfigFile(join(PACKAGE, "tsconfig.json"), ts.sys.readFile);
  const program = ts.createProgram([index], ts.parseJsonConfigFileContent(config, ts.sys, PACKAGE).options);
  const checker = program.getTypeChecker();
  const { NoTruncation, InTypeAlias, UseAliasDefinedOutsideCurrentScope } = ts.TypeFormatFlags;
  const text = (type, flags = UseAliasDefinedOutsideCurrentScope) => checker.typeToString(type, undefined, NoTruncation | flags);
  const isOurs = (member) => member.declarations?.some((one) => one.getSourceFile().fileName.startsWith(join(PACKAGE, "src")));
  const isPublic = (member) => !member.name.startsWith("#") && !(ts.getCombinedModifierFlags(member.declarations[0]) & ts.ModifierFlags.Private);
  const members = (name, type) => checker.getPropertiesOfType(type).filter(isOurs).filter(isPublic)
    .map((member) => `${name}.${member.name}${member.flags & ts.SymbolFlags.Optional ? "?" : ""} ${text(checker.getTypeOfSymbol(member))}`);

  return checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(index))).flatMap((exported) => {
    const { name } = exported;
    const symbol = checker.getAliasedSymbol(exported);
    const value = checker.getTypeOfSymbol(symbol);
    const type = checker.getDeclaredTypeOfSymbol(symbol);
    const kind = ts.isTypeOnlyExportDeclaration(exported.declarations[0]) ? "type" : "value";
    const lines = [`${name} is a ${kind}`];
    if (OPAQUE.includes(name)) return lines;
    if (symbol.flags & ts.SymbolFlags.Function) return [...lines, `${name} ${text(value)}`];
    if (symbol.flags & ts.SymbolFlags.Variable) return [...lines, ...members(name, value)];
    if (symbol.flags & ts.SymbolFlags.TypeAlias) return [...lines, ...(type.isUnion() ? type.types : [type]).map((one) => `${name} = ${text(one, InTypeAlias)}`)];
    const bases = checker.getBaseTypes(type).map((base) => `${name} extends ${text(base)}`);
    const constructors = value.getConstructSignatures().map((one) => `${name} new ${checker.signatureToString(one)}`);
    return [...lines, ...bases, ...constructors, ...members(name, type)];
  });
}

test("the exports are those that have been promised", () => {
  const lines = describeExports();
  const recorded = readFileSync(RECORD, "utf8").split("\n").filter(Boolean);
  assert.deepEqual(recorded.filter((line) => !lines.includes(line)), [], "these are promised, and are gone or changed");
  if (process.env.UPDATE) {
    writeFileSync(RECORD, `${lines.sort().join("\n")}\n`);
    return;
  }
  assert.deepEqual(lines.filter((line) => !recorded.includes(line)), [], "these would be new promises; if they are meant, record them with UPDATE=1");
});
