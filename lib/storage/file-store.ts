import { type BigIntStats, closeSync, fstatSync, open as openByCallback, read } from 'node:fs';
import { constants, copyFile, lstat, mkdir, readdir, rm, rmdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';

import { mapLimited } from '../core/async.js';
import { RexError } from '../core/errors.js';
import { MiB } from '../core/sizes.js';
import { replaceFile, sweep, TEMPORARY_NAME, writeFileAtomically } from './atomic-file.js';
import { splitKey } from './keys.js';
import { atPath, fileError } from './local-file.js';
import { Lookups } from './lookups.js';
import {
  type CopyRequest,
  type FileEntry,
  type FileStat,
  type GetRequest,
  type ListRequest,
  notFound,
  type Page,
  type Store,
  unlessNotFound,
} from './store.js';

// One read cannot be cancelled, and Node refuses those of 2 GiB.
const MOST_READ_BYTES = 16 * MiB;

const openDescriptor = promisify(openByCallback);
const readDescriptor = promisify(read);

function statOf({ size, ino, mtimeNs, mtime }: BigIntStats): FileStat {
  return { size: Number(size), version: `${ino}-${mtimeNs}`, modified: mtime };
}

export class FileStore implements Store {
  readonly #swept = new Lookups(sweep);

  constructor(private readonly root: string) {}

  describe(key: string): string {
    return this.pathOf(key);
  }

  async get(key: string, request: GetRequest): Promise<void> {
    try {
      await this.#read(this.pathOf(key), request);
    } catch (error) {
      request.signal?.throwIfAborted();
      throw fileError(error, this.pathOf(key));
    }
  }

  async stat(key: string): Promise<FileStat> {
    const path = this.pathOf(key);
    const stats = await atPath(path, stat(path, { bigint: true }));
    if (!stats.isFile()) throw notFound(`The file ${path}`);
    return statOf(stats);
  }

  async list({ prefix, skipsLinks, signal }: ListRequest): Promise<Page> {
    const [folder] = splitKey(prefix);
    const names = await unlessNotFound(atPath(this.pathOf(folder), readdir(this.pathOf(folder))));
    const keys = (names ?? [])
      .filter((name) => !TEMPORARY_NAME.test(name))
      .map((name) => folder + name)
      .filter((key) => key.startsWith(prefix));
    const [files, folders]: [FileEntry[], string[]] = [[], []];
    await mapLimited(keys, 8, async (key) => {
      signal?.throwIfAborted();
      // Links are followed, and one that leads nowhere is no file.
      const stats = await unlessNotFound(atPath(this.pathOf(key), stat(this.pathOf(key))));
      if (stats?.isFile()) files.push({ key, size: stats.size, modified: stats.mtime });
      if (!stats?.isDirectory()) return;
      if (!skipsLinks || !(await lstat(this.pathOf(key))).isSymbolicLink()) folders.push(`${key}/`);
    });
    files.sort((a, b) => (a.key < b.key ? -1 : 1));
    return { files, folders: folders.sort(), next: undefined };
  }

  put(key: string, bytes: Uint8Array): Promise<void> {
    return this.putStream(key, [bytes]);
  }

  async putStream(key: string, chunks: Parameters<typeof writeFileAtomically>[1]): Promise<void> {
    await writeFileAtomically(await this.#prepare(key), chunks);
  }

  delete(key: string): Promise<void> {
    return atPath(this.pathOf(key), rm(this.pathOf(key), { force: true }));
  }

  async makeFolder(key: string): Promise<void> {
    await atPath(this.pathOf(key), mkdir(this.pathOf(key), { recursive: true }));
  }

  async removeFolder(key: string): Promise<void> {
    await unlessNotFound(atPath(this.pathOf(key), rmdir(this.pathOf(key))));
  }

  async copy(key: string, { store, key: sourceKey }: CopyRequest): Promise<boolean> {
    // A subclass may have more to do before a file can be read.
    if (!(store instanceof FileStore) || store.constructor !== FileStore) return false;
    await replaceFile(await this.#prepare(key), (temporary) =>
      copyFile(store.pathOf(sourceKey), temporary, constants.COPYFILE_FICLONE),
    );
    return true;
  }

  close(): Promise<void> {
    return Promise.resolve();
  }

  protected pathOf(key: string): string {
    return join(this.root, key);
  }

  async #prepare(key: string): Promise<string> {
    const folder = dirname(this.pathOf(key));
    await atPath(folder, mkdir(folder, { recursive: true }));
    await atPath(folder, this.#swept.get(folder));
    return this.pathOf(key);
  }

  // Opened anew each time, so that a replaced file is noticed, as it is over HTTP.
  async #read(path: string, { range, signal, accept }: GetRequest): Promise<void> {
    // Without O_NONBLOCK, opening a named pipe would wait for a writer for ever.
    const descriptor = await openDescriptor(path, constants.O_RDONLY | constants.O_NONBLOCK);
    // To ask about an open file, or to close it, takes far less time than a trip to the thread pool.
    try {
      const stats = fstatSync(descriptor, { bigint: true });
      if (!stats.isFile()) throw new RexError('REX_STORAGE', `${path} is not a regular file.`);
      const { size, version } = statOf(stats);
      const sink = accept({ size, version });

      let position = range?.offset ?? 0;
      const end = Math.min(size, position + (range?.length ?? size));
      while (position < end) {
        signal?.throwIfAborted();
        const space = sink.space();
        const length = Math.min(space.length, end - position, MOST_READ_BYTES);
        const { bytesRead } = await readDescriptor(descriptor, space, 0, length, position);
        if (bytesRead === 0) return;
        sink.advance(bytesRead);
        position += bytesRead;
      }
    } finally {
      closeSync(descriptor);
    }
  }
}
