// What a reader reads: a store by range, a local file, or a download of the whole.
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

import { GiB } from '../../core/sizes.js';
import { fileNameOf } from '../../core/text.js';
import { writeFileAtomically } from '../../storage/atomic-file.js';
import type { FileStat } from '../../storage/store.js';
import { fileProblem } from '../errors.js';
import type { Place } from '../places.js';

export interface Source {
  readonly size: number;
  /** Fills `target`, which does not reach past the end. */
  read(offset: number, target: Buffer): Promise<void>;
  close(): Promise<void>;
}

export async function remoteSource({ folder, key }: Place, signal?: AbortSignal): Promise<Source> {
  const file = await folder.open(key, signal, { isRaw: true });
  return {
    size: file.size,
    async read(offset, target) {
      if (offset + target.length > file.head.length) await file.read(offset, [target], signal);
      else target.set(file.head.subarray(offset, offset + target.length));
    },
    close: () => Promise.resolve(),
  };
}

export async function localSource(path: string): Promise<Source> {
  const file = await open(path);
  const stats = await file.stat();
  if (stats.isDirectory()) {
    await file.close();
    throw fileProblem('EISDIR', path);
  }
  return {
    size: stats.size,
    async read(offset, target) {
      for (let done = 0; done < target.length;) {
        const { bytesRead } = await file.read(
          target,
          done,
          Math.min(GiB, target.length - done),
          offset + done,
        );
        if (bytesRead === 0) throw fileProblem('ESTALE', path);
        done += bytesRead;
      }
    },
    close: () => file.close(),
  };
}

/** A folder of this process's own, that goes when it is disposed of. */
export async function temporaryFile(): Promise<{ path: string; remove: () => Promise<void> }> {
  const folder = await mkdtemp(join(tmpdir(), 'rex-blobfile-'));
  return {
    path: join(folder, 'content'),
    remove: () => rm(folder, { recursive: true, force: true }),
  };
}

export async function downloadedSource(
  { folder, key }: Place,
  signal?: AbortSignal,
): Promise<Source> {
  const { path, remove } = await temporaryFile();
  try {
    await writeFileAtomically(path, folder.readStream(key, { signal }));
    const source = await localSource(path);
    return { ...source, close: () => source.close().finally(remove) };
  } catch (error) {
    await remove();
    throw error;
  }
}

/** By its MD5 where the store has one, as in Python's blobfile, so that the two share a cache. */
function cacheNameOf(address: string, { checksum, version, size, modified }: FileStat): string {
  const identity = JSON.stringify([address, version, size, modified]);
  return checksum?.algorithm === 'md5'
    ? checksum.hex
    : `rex-v1-${createHash('sha256').update(identity).digest('hex')}`;
}

export async function cachedSource(
  place: Place,
  cacheDir: string,
  signal?: AbortSignal,
): Promise<Source> {
  const { folder, key } = place;
  const stat = await folder.stat(key, signal);
  // Nothing could tell such a file's new content from its old.
  if (stat.version === undefined) return downloadedSource(place, signal);
  const path = join(cacheDir, cacheNameOf(folder.describe(key), stat), fileNameOf(key));
  async function* thatVersion(): AsyncGenerator<Uint8Array> {
    yield* folder.readStream(key, { signal });
    const { version } = await folder.stat(key, signal);
    if (version !== stat.version) throw fileProblem('ESTALE', folder.describe(key));
  }
  if (!existsSync(path)) {
    await mkdir(dirname(path), { recursive: true });
    await writeFileAtomically(path, thatVersion());
  }
  return localSource(path);
}
