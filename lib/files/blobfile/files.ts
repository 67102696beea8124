import * as fs from 'node:fs/promises';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';

import { unlessNotFound } from '../../storage/store.js';
import { fileProblem, guarded } from '../errors.js';
import { type CallOptions, endsInSlash, isLocal, localPath } from '../paths.js';
import { locate, locateFile } from './configure.js';
import { isdir, statIfThere } from './folders.js';

export interface Stat {
  readonly size: number;
  /** In seconds since 1970, or null if the store does not say. */
  readonly mtime: number | null;
  /** In hexadecimal, if the store keeps one. */
  readonly md5: string | null;
  /** Changes whenever the content does. Null for a local file. */
  readonly version: string | null;
}

export interface CopyOptions extends CallOptions {
  readonly overwrite?: boolean | undefined;
  /** Has no effect: the parts of a large file always move side by side. */
  readonly parallel?: boolean | undefined;
}

// Just under the week that S3, Google and Azure allow, since clocks differ.
const URL_SECONDS = 7 * 86_400 - 3600;

export function exists(path: string, { signal }: CallOptions = {}): Promise<boolean> {
  return guarded(async () => {
    if (isLocal(path)) return (await statIfThere(path)) !== undefined;
    const { folder, key } = await locate(path, signal);
    const isFile =
      key !== '' && !endsInSlash(path) && (await unlessNotFound(folder.stat(key, signal)));
    return Boolean(isFile) || isdir(path, { signal });
  });
}

export function stat(path: string, { signal }: CallOptions = {}): Promise<Stat> {
  return guarded(async () => {
    if (isLocal(path)) {
      const { size, mtimeMs } = await fs.stat(localPath(path));
      return { size, mtime: mtimeMs / 1000, md5: null, version: null };
    }
    const { folder, key } = await locateFile(path, signal);
    const { size, modified, checksum, version = null } = await folder.stat(key, signal);
    const md5 = checksum?.algorithm === 'md5' ? checksum.hex : null;
    return { size, mtime: modified ? modified.getTime() / 1000 : null, md5, version };
  });
}

export function remove(path: string, { signal }: CallOptions = {}): Promise<void> {
  return guarded(async () => {
    if (isLocal(path)) return fs.unlink(localPath(path));
    const { folder, key } = await locateFile(path, signal);
    // To delete what is not there is no error in most stores.
    await folder.stat(key, signal);
    await folder.remove(key, signal);
  });
}

/** Inside the service, if both are in one that can. Missing local folders are made. */
export function copy(
  source: string,
  destination: string,
  options: CopyOptions = {},
): Promise<void> {
  const { overwrite = false, signal } = options;
  return guarded(async () => {
    const [from, to] = [await locateFile(source, signal), await locateFile(destination, signal)];
    for (const path of [source, destination].filter(isLocal)) {
      if (await isdir(path)) throw fileProblem('EISDIR', path);
    }
    if (!overwrite && (await exists(destination, { signal }))) {
      throw fileProblem('EEXIST', to.folder.describe(to.key));
    }
    await to.folder.copyFrom(from.folder, from.key, to.key, { signal });
  });
}

/** In hexadecimal. If the store has none, the file is read; Azure is then given the result. */
export function md5(path: string, { signal }: CallOptions = {}): Promise<string> {
  return guarded(async () => {
    const { folder, key } = await locateFile(path, signal);
    if (isLocal(path) && (await isdir(path))) throw fileProblem('EISDIR', path);
    const found = await folder.stat(key, signal);
    if (found.checksum?.algorithm === 'md5') return found.checksum.hex;
    const checksum = await folder.checksumOf(key, 'md5', signal);
    await folder.saveMd5(key, found, checksum, signal);
    return checksum.hex;
  });
}

/** An address that needs no credentials, and when it expires, in seconds since 1970. */
export function getUrl(
  path: string,
  { signal }: CallOptions = {},
): Promise<[url: string, expiration: number | null]> {
  return guarded(async () => {
    if (isLocal(path)) return [pathToFileURL(resolve(localPath(path))).href, null];
    const { folder, key } = await locateFile(path, signal);
    const { url, expires } = await folder.signedUrl(key, URL_SECONDS, signal);
    return [url, expires ? expires.getTime() / 1000 : null];
  });
}
