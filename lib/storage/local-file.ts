// The files that a user names on the command line.
import { randomUUID } from 'node:crypto';
import { access, constants, open, readFile, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { addAbortSignal } from 'node:stream';
import { buffer } from 'node:stream/consumers';

import { fileError } from './file-store.js';

/** `-` is standard input. */
export async function readLocalFile(
  path: string,
  signal: AbortSignal = new AbortController().signal,
): Promise<Uint8Array> {
  try {
    return await (path === '-'
      ? buffer(addAbortSignal(signal, process.stdin))
      : readFile(path, { signal }));
  } catch (error) {
    throw fileError(error, path);
  }
}

/** Fails now, and not after a long run, if the result could not be saved. */
export async function checkWritable(path: string): Promise<void> {
  await access(dirname(path), constants.W_OK).catch((error: unknown) => {
    throw fileError(error, dirname(path));
  });
  const existing = await stat(path).catch(() => undefined);
  if (existing && !existing.isFile()) throw fileError(new Error('it is not a regular file'), path);
}

/** The file holds either its old content or all of the new. */
export async function writeFileAtomically(
  path: string,
  parts: readonly Uint8Array[],
): Promise<void> {
  const temporary = join(dirname(path), `.rex-${randomUUID()}.tmp`);
  try {
    {
      await using file = await open(temporary, 'wx');
      for (const part of parts) await file.writeFile(part);
      await file.sync();
    }
    await rename(temporary, path);
  } catch (error) {
    await rm(temporary, { force: true });
    throw fileError(error, path);
  }
}
