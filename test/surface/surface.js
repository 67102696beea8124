// Everything that a program may be written against, one line for each thing.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import ts from 'typescript';

import { createProgram } from '#lib/cli/program.js';

import { ROOT } from '../support/references.js';

const PACKAGE = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

/** Each export, with the members and choices that its declared type has. */
function* exportsOf(entries) {
  const program = ts.createProgram(Object.values(entries), {
    module: ts.ModuleKind.NodeNext,
    target: ts.ScriptTarget.ESNext,
    strict: true,
    types: [],
  });
  const checker = program.getTypeChecker();
  const isOwn = ({ declarations = [] }) =>
    declarations.some((node) => !node.getSourceFile().fileName.includes('node_modules'));
  const isPublic = ({ name, valueDeclaration }) =>
    !/^(#|__@|prototype$)/.test(name) &&
    !(
      valueDeclaration &&
      ts.getCombinedModifierFlags(valueDeclaration) &
        ts.ModifierFlags.NonPublicAccessibilityModifier
    );

  function* partsOf(path, type, depth) {
    for (const choice of type.isUnion() ? type.types : [type]) {
      if (choice.isStringLiteral()) yield `${path} = ${choice.value}`;
      for (const member of depth > 0 ? choice.getProperties().filter(isOwn).filter(isPublic) : []) {
        yield `${path}.${member.name}`;
        yield* partsOf(`${path}.${member.name}`, checker.getTypeOfSymbol(member), depth - 1);
      }
    }
  }

  for (const [entry, file] of Object.entries(entries)) {
    for (const exported of checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(file)),
    )) {
      const symbol =
        exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
      const path = `${entry} ${exported.name}`;
      yield path;
      if (symbol.flags & ts.SymbolFlags.Value) {
        yield* partsOf(path, checker.getTypeOfSymbol(symbol), 1);
      }
      if (symbol.flags & ts.SymbolFlags.Type) {
        yield* partsOf(
          path,
          checker.getDeclaredTypeOfSymbol(symbol),
          exported.name === 'Config' ? 2 : 1,
        );
      }
    }
  }
}

function* commandsOf(command, parent = '') {
  const path = parent + command.name();
  for (const name of [command.name(), ...command.aliases()]) yield parent + name;
  for (const { short, long } of command.options) {
    yield* [short, long].filter(Boolean).map((flag) => `${path} ${flag}`);
  }
  for (const inner of command.commands) yield* commandsOf(inner, `${path} `);
}

const commandLines = () => [...commandsOf(createProgram(new AbortController().signal))];

export async function currentSurface() {
  const [types, lines] = [{}, Object.keys(PACKAGE.bin).map((name) => `bin ${name}`)];
  for (const [subpath, target] of Object.entries(PACKAGE.exports)) {
    const entry = PACKAGE.name + subpath.slice(1);
    lines.push(entry);
    if (!target.types) continue;
    types[entry] = join(ROOT, target.types);
    lines.push(...Object.keys(await import(entry)).map((name) => `${entry} ${name} is a value`));
  }
  return [...new Set([...lines, ...exportsOf(types), ...commandLines()])].sort();
}
