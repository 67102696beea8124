import { randomUUID } from 'node:crypto';
import { constants, mkdir, open, readdir, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';

import { memoised } from '../core/collections.js';
import { codeOf, messageOf, RexError } from '../core/errors.js';
import { isRunning } from '../core/processes.js';
import { MiB } from '../core/sizes.js';
import type { GetRequest, Store } from './store.js';

// One read cannot be cancelled, and Node refuses those of 2 GiB.
const MOST_READ_BYTES = 16 * MiB;

/** Turns a system error into Rex's own, which is the same for every store. */
export function fileError(error: unknown, path: string): RexError {
  if (error instanceof RexError) return error;
  const options = { cause: error };
  switch (codeOf(error)) {
    case 'ENOENT':
    case 'ENOTDIR':
      return new RexError('REX_NOT_FOUND', `${path} does not exist. Check the path.`, options);
    case 'EACCES':
    case 'EPERM':
      return new RexError('REX_PERMISSION_DENIED', `Permission denied for ${path}.`, options);
    case 'EISDIR':
      return new RexError('REX_STORAGE', `${path} is a folder, not a file.`, options);
    default:
      return new RexError('REX_STORAGE', `Cannot use ${path}: ${messageOf(error)}.`, options);
  }
}

/** The file holds either its old content or all of the new. */
export async function writeFileAtomically(
  path: string,
  parts: readonly Uint8Array[],
): Promise<void> {
  const temporary = join(dirname(path), `.rex-${process.pid}-${randomUUID()}.tmp`);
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

/** Makes the folder, and clears away what writers that were killed left in it. */
async function prepareFolder(path: string): Promise<void> {
  await mkdir(path, { recursive: true });
  for (const name of await readdir(path)) {
    const pid = /^\.rex-(\d+)-[\da-f-]{36}\.tmp$/.exec(name)?.[1];
    if (pid !== undefined && !isRunning(Number(pid))) await rm(join(path, name), { force: true });
  }
}

export class FileStore implements Store {
  readonly #prepare = memoised(prepareFolder);

  constructor(private readonly root: string) {}

  describe(key: string): string {
    return join(this.root, key);
  }

  async get(key: string, request: GetRequest): Promise<void> {
    try {
      await this.#read(this.describe(key), request);
    } catch (error) {
      request.signal?.throwIfAborted();
      throw fileError(error, this.describe(key));
    }
  }

  async put(key: string, bytes: Uint8Array): Promise<void> {
    const path = this.describe(key);
    await this.#prepare(dirname(path)).catch((error: unknown) => {
      throw fileError(error, dirname(path));
    });
    await writeFileAtomically(path, [bytes]);
  }

  async delete(key: string): Promise<void> {
    await rm(this.describe(key), { force: true }).catch((error: unknown) => {
      throw fileError(error, this.describe(key));
    });
  }

  close(): Promise<void> {
    return Promise.resolve();
  }

  // Opened anew each time, so that a replaced file is noticed, as it is over HTTP.
  async #read(path: string, { range, signal, accept }: GetRequest): Promise<void> {
    // Without O_NONBLOCK, opening a named pipe would wait for a writer for ever.
    await using file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const stats = await file.stat({ bigint: true });
    if (!stats.isFile()) throw new RexError('REX_STORAGE', `${path} is not a regular file.`);
    const size = Number(stats.size);
    const sink = accept({ size, version: `${stats.ino}-${stats.mtimeNs}` });

    let position = range?.offset ?? 0;
    const end = Math.min(size, position + (range?.length ?? size));
    while (position < end) {
      signal?.throwIfAborted();
      const space = sink.space();
      const length = Math.min(space.length, end - position, MOST_READ_BYTES);
      const { bytesRead } = await file.read(space, 0, length, position);
      if (bytesRead === 0) return;
      sink.advance(bytesRead);
      position += bytesRead;
    }
  }
}
