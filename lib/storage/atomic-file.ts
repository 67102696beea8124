// A local file is replaced whole, by way of a temporary one beside it, or not at all.
import { randomUUID } from 'node:crypto';
import { open, readdir, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';

import { isRunning } from '../core/processes.js';
import { fileError } from './local-file.js';

export const TEMPORARY_NAME = /^\.rex-(\d+)-[\da-f-]{36}\.tmp$/;

/** The file holds either its old content or all that `fill` puts in a temporary one. */
export async function replaceFile(
  path: string,
  fill: (temporary: string) => Promise<void>,
): Promise<void> {
  const temporary = join(dirname(path), `.rex-${process.pid}-${randomUUID()}.tmp`);
  const old = await stat(path).catch(() => undefined);
  // A rename would put a file in the place of a device or a pipe.
  if (old && !old.isFile() && !old.isDirectory()) {
    throw fileError(new Error('it is not a regular file'), path);
  }
  try {
    await fill(temporary);
    {
      // A copy of a read-only file is read-only too, and only Windows needs more to flush it.
      await using file = await open(temporary, process.platform === 'win32' ? 'r+' : 'r');
      if (old?.isFile()) await file.chmod(old.mode);
      await file.sync();
    }
    await rename(temporary, path);
  } catch (error) {
    await rm(temporary, { force: true }).catch(() => undefined);
    // The failure of whatever gives the content is not this file's.
    throw error instanceof Error && 'syscall' in error ? fileError(error, path) : error;
  }
}

export function writeFileAtomically(
  path: string,
  parts: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
): Promise<void> {
  return replaceFile(path, async (temporary) => {
    await using file = await open(temporary, 'wx');
    for await (const part of parts) await file.writeFile(part);
  });
}

/** Clears away what writers that were killed left in a folder. */
export async function sweep(path: string): Promise<void> {
  for (const name of await readdir(path)) {
    const pid = TEMPORARY_NAME.exec(name)?.[1];
    if (pid !== undefined && !isRunning(Number(pid))) await rm(join(path, name), { force: true });
  }
}
