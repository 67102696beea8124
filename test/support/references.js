// The models and results that test/references/make.py wrote.
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

import { Runtime } from 'rex-framework';

import { disposeLater, scratchFolder } from './cleanup.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const PYTHON = join(
  ROOT,
  '.venv',
  process.platform === 'win32' ? 'Scripts' : 'bin',
  'python',
);

/** `npm run test:gpu` sets it. */
export const DEVICE = process.env.REX_TEST_DEVICE ?? 'cpu';

/** A weight that cannot be cut into tiles needs room on a GPU as well as in memory. */
export const CAP = DEVICE === 'cpu' ? 0.4 : 0.9;
export const CAPPED = { cache: { maxLocalFractionOfModel: CAP } };

export function reference(name) {
  const folder = join(ROOT, '.cache', 'references', name);
  const path = join(folder, 'expected.json');
  if (!existsSync(path)) throw new Error(`${path} is missing. \`npm test\` makes it.`);
  return { folder, ...JSON.parse(readFileSync(path, 'utf8')) };
}

/** A copy to damage. */
export function copyOf(name) {
  const folder = scratchFolder();
  cpSync(reference(name).folder, folder, { recursive: true });
  return folder;
}

export function editJson(path, changes) {
  const before = existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : {};
  const after = typeof changes === 'function' ? changes(before) : { ...before, ...changes };
  writeFileSync(path, JSON.stringify(after));
}

/** Loads quietly, and closes after the test. */
export async function load(model, options = {}) {
  const defaults = { observability: { logFormat: 'quiet' }, device: DEVICE };
  return disposeLater(await Runtime.load(model, { ...defaults, ...options }));
}

export function budgetOf(bytes) {
  return { cache: { maxMemoryCacheBytes: bytes, maxLocalFractionOfModel: 1 } };
}

/** As a user would learn it: from the refusal of one that is too small. */
export async function smallestBudget(model, options = {}) {
  const refusal = await load(model, { ...options, ...budgetOf(1) }).catch((error) => error);
  return Number(/smallest that works is (\d+) bytes/.exec(refusal.message)[1]);
}

export function int64(rows) {
  return { dtype: 'int64', shape: [rows.length, rows[0].length], data: rows.flat() };
}
