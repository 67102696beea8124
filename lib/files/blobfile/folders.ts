// Local folders are the system's, links and all. In a store, a folder is there if any key begins
// with its name, and an empty one is kept by a marker.
import * as fs from 'node:fs/promises';
import { join as joinLocal } from 'node:path';

import { drain, mapAsTheyEnd } from '../../core/async.js';
import { codeOf } from '../../core/errors.js';
import { fileProblem, guarded, guardedEach, invalid } from '../errors.js';
import { type CallOptions, isLocal, localPath } from '../paths.js';
import { locate } from './configure.js';
import { join } from './names.js';

export interface WalkOptions extends CallOptions {
  /** By default a folder comes before those in it, and names taken out of its list are not entered. */
  readonly topdown?: boolean | undefined;
}

type Level = [dirpath: string, dirnames: string[], filenames: string[]];

const DELETES_AT_ONCE = 16;

export async function statIfThere(
  path: string,
): Promise<Awaited<ReturnType<typeof fs.stat>> | undefined> {
  return fs.stat(localPath(path)).catch((error: unknown) => {
    if (['ENOENT', 'ENOTDIR', 'ELOOP'].includes(codeOf(error) ?? '')) return undefined;
    throw error;
  });
}

export function isdir(path: string, { signal }: CallOptions = {}): Promise<boolean> {
  return guarded(async () => {
    if (isLocal(path)) return (await statIfThere(path))?.isDirectory() ?? false;
    const { folder, key } = await locate(path, signal);
    return folder.isFolder(key, signal);
  });
}

/** What is directly in a folder. */
async function* entriesOf(
  path: string,
  signal: AbortSignal | undefined,
): AsyncGenerator<{ name: string; isFolder: boolean }> {
  if (isLocal(path)) await (await fs.opendir(localPath(path))).close();
  const { folder, key, prefix } = await locate(path, signal);
  let isEmpty = true;
  for await (const entry of folder.list(prefix, { shallow: true, signal })) {
    isEmpty = false;
    yield { name: entry.key.slice(prefix.length).replace(/\/$/, ''), isFolder: entry.isFolder };
  }
  if (isEmpty && !(await folder.isFolder(key, signal))) {
    throw fileProblem('ENOENT', folder.describe(prefix));
  }
}

export async function* listdir(
  path: string,
  { signal }: CallOptions = {},
): AsyncGenerator<string, void> {
  for await (const { name } of guardedEach(entriesOf(path, signal))) yield name;
}

export function makedirs(path: string, { signal }: CallOptions = {}): Promise<void> {
  return guarded(async () => {
    if (isLocal(path)) {
      await fs.mkdir(localPath(path), { recursive: true });
      return;
    }
    const { folder, key } = await locate(path, signal);
    if (key !== '') await folder.makeFolder(key, signal);
  });
}

/** In a store, one that is not there is no error: it may have gone with its last file. */
export function rmdir(path: string, { signal }: CallOptions = {}): Promise<void> {
  return guarded(async () => {
    if (isLocal(path)) return fs.rmdir(localPath(path));
    const { folder, key, prefix } = await locate(path, signal);
    if (key === '') {
      throw invalid(`${folder.describe()} is the top of its store, and cannot be removed.`);
    }
    const first = await folder.list(prefix, { shallow: true, pageSize: 2, signal }).next();
    if (!first.done) throw fileProblem('ENOTEMPTY', folder.describe(prefix));
    await folder.removeFolder(key, signal);
  });
}

export function rmtree(path: string, { signal }: CallOptions = {}): Promise<void> {
  return guarded(async () => {
    const { folder, key, prefix } = await locate(path, signal);
    if (!(await isdir(path, { signal }))) throw fileProblem('ENOTDIR', folder.describe(key));
    // By its tidied name, since with a slash at its end a link would be followed.
    if (isLocal(path)) return fs.rm(folder.describe(key), { recursive: true });
    const folders = key === '' ? [] : [key];
    const entries = folder.list(prefix, { withFolders: true, skipsLinks: true, signal });
    await drain(
      mapAsTheyEnd(entries, DELETES_AT_ONCE, async (entry) => {
        if (entry.isFolder) folders.push(entry.key.slice(0, -1));
        else await folder.remove(entry.key, signal);
      }),
    );
    for (const inner of folders.sort().reverse()) await folder.removeFolder(inner, signal);
  });
}

async function* levelsOf(path: string, options: WalkOptions): AsyncGenerator<Level> {
  const { topdown = true, signal } = options;
  const level: Level = [path, [], []];
  for await (const { name, isFolder } of entriesOf(path, signal)) {
    level[isFolder ? 1 : 2].push(name);
  }
  if (topdown) yield level;
  for (const name of level[1]) {
    const inner = join(path, name);
    // Such a name would lead the walk back to where it has been.
    if (/^\.{0,2}$/.test(name)) continue;
    if (isLocal(inner) && (await fs.lstat(inner)).isSymbolicLink()) continue;
    yield* levelsOf(inner, options);
  }
  if (!topdown) yield level;
}

/** Gives nothing if `top` is no folder. Links to folders are named, but not entered. */
export async function* walk(top: string, options: WalkOptions = {}): AsyncGenerator<Level, void> {
  if (!(await isdir(top, options))) return;
  const path = isLocal(top) ? joinLocal(localPath(top), '.') : top.replace(/(?<!\/)\/$/, '');
  yield* guardedEach(levelsOf(path, options));
}
