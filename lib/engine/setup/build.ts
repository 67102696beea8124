// Compiles the addon with cmake-js, which takes Node's headers from npm and downloads none.
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { copyFile, mkdir, writeFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';

import { RexError } from '../../core/errors.js';
import { PACKAGE_ROOT } from '../../core/package.js';
import { ENGINE_LIBRARY } from '../addon.js';
import type { SetupOptions } from './download.js';
import type { Libtorch } from './libtorch.js';
import { runProgram } from './programs.js';
import { publishFolder } from './staging.js';

const OUTPUT = join(PACKAGE_ROOT, 'build', 'Release');
const STAMP = 'sources.sha256';

function fingerprint({ version }: Libtorch): string {
  const native = readdirSync(join(PACKAGE_ROOT, 'native'), { recursive: true, encoding: 'utf8' });
  const sources = native
    .filter((name) => /\.(cpp|h)$/.test(name))
    .map((name) => join('native', name));
  const hash = createHash('sha256').update(version);
  for (const name of ['CMakeLists.txt', ...sources.sort()]) {
    hash.update(readFileSync(join(PACKAGE_ROOT, name)));
  }
  return hash.digest('hex');
}

/** Whether there is a local build, made from other sources than those here now. */
export function isBuildStale(libtorch: Libtorch): boolean {
  return existsSync(OUTPUT) && !isBuildCurrent(libtorch);
}

function isBuildCurrent(libtorch: Libtorch): boolean {
  const stamp = join(OUTPUT, STAMP);
  const isWhole = [STAMP, 'rex.node', ENGINE_LIBRARY].every((name) =>
    existsSync(join(OUTPUT, name)),
  );
  return isWhole && readFileSync(stamp, 'utf8') === fingerprint(libtorch);
}

async function compile(
  libtorch: Libtorch,
  folder: string,
  signal: AbortSignal | undefined,
): Promise<void> {
  const { succeeded, stdout, stderr } = await runProgram(
    process.execPath,
    [
      createRequire(import.meta.url).resolve('cmake-js/bin/cmake-js'),
      ...['build', '--directory', PACKAGE_ROOT, '--out', folder],
      // A compiler takes about 1 GB over libtorch's headers.
      ...['--parallel', String(Math.min(availableParallelism(), 4))],
      `--CDLIBTORCH_ROOT=${libtorch.root}`,
      `--CDLIBTORCH_VERSION=${libtorch.version}`,
      `--CDREX_WARNINGS_AS_ERRORS=${process.env.REX_WARNINGS_AS_ERRORS ? 'ON' : 'OFF'}`,
    ],
    { signal },
  );
  if (succeeded) return;
  const lines = `${stdout}\n${stderr}`.trim().split('\n');
  const errors = lines.filter((line) => /error|ERR!/i.test(line) && line.length < 500);
  const advice = 'It needs CMake 3.18 and a C++20 compiler (Debian: apt install cmake g++ make).';
  const detail = (errors.length > 0 ? errors : lines).slice(0, 20).join('\n');
  throw new RexError('REX_SETUP', `Building the addon failed. ${advice}\n${detail}`);
}

export async function buildAddon(
  libtorch: Libtorch,
  { logger, signal }: SetupOptions,
): Promise<void> {
  logger.info('Building the addon, once; this takes a minute or two');
  const make = async (staging: string): Promise<string> => {
    const stamp = fingerprint(libtorch);
    await compile(libtorch, join(staging, 'cmake'), signal);
    const result = join(staging, 'result');
    await mkdir(result);
    for (const name of ['rex.node', ENGINE_LIBRARY]) {
      await copyFile(join(staging, 'cmake', 'Release', name), join(result, name));
    }
    await writeFile(join(result, STAMP), stamp);
    return result;
  };
  await publishFolder(OUTPUT, make, () => isBuildCurrent(libtorch));
}
