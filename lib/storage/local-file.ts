// The files that a user names on the command line.
import { access, constants, readFile, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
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
