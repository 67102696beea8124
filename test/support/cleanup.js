import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export const SCRATCH = realpathSync(mkdtempSync(join(tmpdir(), 'rex-test-')));

process.once('exit', () => rmSync(SCRATCH, { recursive: true, force: true }));

/** Run, last first, after each test. */
export const cleanups = [];

/** Run after the last test. */
export const lastCleanups = [];

export async function cleanUp(list = cleanups) {
  while (list.length > 0) await list.pop()();
}

/** Starts something on first use, for all tests to share. */
export function shared(start) {
  let started;
  return () => {
    if (!started) lastCleanups.push(() => (started = undefined));
    return (started ??= start());
  };
}

export function disposeLater(resource) {
  cleanups.push(() => (resource[Symbol.asyncDispose] ?? resource[Symbol.dispose]).call(resource));
  return resource;
}

/** Its name has a space and an accent, as people's folders do. */
export function scratchFolder() {
  return mkdtempSync(join(SCRATCH, 'modèle '));
}

export function setEnvironment(values) {
  for (const [name, value] of Object.entries(values)) {
    const before = process.env[name];
    const set = (to) => (to === undefined ? delete process.env[name] : (process.env[name] = to));
    set(value);
    cleanups.push(() => set(before));
  }
}
