import { RexError } from '../../core/errors.js';
import { BUILT_IN_ALIASES, saveAlias, savedAliases } from '../../storage/aliases.js';
import { printLines } from '../terminal.js';

export async function ls(): Promise<void> {
  const lineOf = ([name, host]: [string, string]): string =>
    `${`${name}://`.padEnd(15)} -> ${host}`;
  printLines([
    ...[...BUILT_IN_ALIASES].map((alias) => `${lineOf(alias)} (official)`),
    ...[...(await savedAliases())].map(lineOf),
  ]);
}

export async function add(name: string, host: string): Promise<void> {
  if ((await savedAliases()).has(name)) {
    throw new RexError('REX_INVALID_ARGUMENT', `${name}:// exists already. Remove it first.`);
  }
  await saveAlias(name, host);
}

export function rm(name: string): Promise<void> {
  return saveAlias(name, undefined);
}
