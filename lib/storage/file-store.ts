import { constants, open } from 'node:fs/promises';
import { join } from 'node:path';

import { codeOf, messageOf, RexError } from '../core/errors.js';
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

export class FileStore implements Store {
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
