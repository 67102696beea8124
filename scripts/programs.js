// How the scripts run other programs. Importing this moves to the root of the checkout.
// @ts-check
import { spawnSync } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = resolve(fileURLToPath(import.meta.url), '..', '..');
export const IS_WINDOWS = process.platform === 'win32';
export const REX = join(ROOT, 'bin', 'rex.js');
export const PYTHON = join(ROOT, '.venv', IS_WINDOWS ? 'Scripts' : 'bin', 'python');

process.chdir(ROOT);

/**
 * `env` is added to this process's.
 * @typedef {import('node:child_process').SpawnSyncOptions & { mayFail?: boolean }} Options
 */

/**
 * Its output goes to standard error, leaving standard output to whatever runs next.
 * @param {string[]} command
 * @param {Options} [options]
 */
export function run([program = '', ...args], { mayFail, env, ...options } = {}) {
  const result = spawnSync(program, args, {
    stdio: ['ignore', 2, 2],
    shell: IS_WINDOWS && program === 'npm',
    env: { ...process.env, ...env },
    ...options,
  });
  if (result.status === 0 || mayFail) return result;
  console.error(`Stopped: \`${[program, ...args].join(' ')}\` failed or is not installed.`);
  process.exit(1);
}

/** @type {(args: string[], options?: Options) => unknown} */
export const node = (args, options) => run([process.execPath, ...args], options);

/** @type {(args: string[], env: NodeJS.ProcessEnv) => unknown} */
export const mocha = (args, env) =>
  node([join('node_modules', 'mocha', 'bin', 'mocha.js'), ...args], { env });

/** @type {(command: string[], options?: Options) => string} */
export const outputOf = (command, options) =>
  String(run(command, { stdio: ['ignore', 'pipe', 2], maxBuffer: 2 ** 28, ...options }).stdout);

/** @type {(args: string[], options?: Options) => unknown} */
export function npm(args, options) {
  // node-gyp downloads Node's headers unless it is shown those that came with Node.
  const prefix = dirname(dirname(realpathSync(process.execPath)));
  const hasHeaders = existsSync(join(prefix, 'include', 'node', 'node_api.h'));
  const env = { ...(hasHeaders && { npm_config_nodedir: prefix }), JOBS: 'max', ...options?.env };
  return run(['npm', ...args, '--no-audit', '--no-fund'], { ...options, env });
}
