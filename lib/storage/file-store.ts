import { randomUUID } from 'node:crypto';
import { type BigIntStats, closeSync, fstatSync, open as openByCallback, read } from 'node:fs';
import {
  constants,
  copyFile,
  lstat,
  mkdir,
  open,
  readdir,
  rename,
  rm,
  rmdir,
  stat,
} from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';

import { mapLimited } from '../core/async.js';
import { codeOf, messageOf, RexError } from '../core/errors.js';
import { isRunning } from '../core/processes.js';
import { MiB } from '../core/sizes.js';
import { splitKey } from './keys.js';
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
const TEMPORARY_NAME = /^\.rex-(\d+)-[\da-f-]{36}\.tmp$/;

const openDescriptor = promisify(openByCallback);
const readDescriptor = promisify(read);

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

function atPath<T>(path: string, work: Promise<T>): Promise<T> {
  return work.catch((error: unknown) => {
    throw fileError(error, path);
  });
}

/** The file holds either its old content or all that `fill` puts in a temporary one. */
async function replaceFile(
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
async function sweep(path: string): Promise<void> {
  for (const name of await readdir(path)) {
    const pid = TEMPORARY_NAME.exec(name)?.[1];
    if (pid !== undefined && !isRunning(Number(pid))) await rm(join(path, name), { force: true });
  }
}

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
