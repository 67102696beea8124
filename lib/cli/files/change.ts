// cp and rm.
import { lstat, rm as removeLocal } from 'node:fs/promises';

import { drain, mapAsTheyEnd } from '../../core/async.js';
import { rmtree } from '../../files/blobfile/folders.js';
import { join } from '../../files/blobfile/names.js';
import { folderAndName } from '../../files/cloudfiles/cloud-file.js';
import { CloudFiles } from '../../files/cloudfiles/cloud-files.js';
import type { TransferOptions } from '../../files/cloudfiles/types.js';
import { FileError, invalid } from '../../files/errors.js';
import { isLocal, localPath, splitPath } from '../../files/paths.js';
import { splitKey, withoutSecrets } from '../../storage/keys.js';
import { cat } from './look.js';
import {
  type FilesFlags,
  isFolder,
  namesIn,
  optionsOf,
  pathsFrom,
  reencodingOf,
  select,
} from './selection.js';

interface ChangeFlags extends FilesFlags {
  readonly recursive?: boolean;
  readonly blockSize: number;
}

interface CopyFlags extends ChangeFlags {
  readonly compression: string;
  readonly partBytes: number;
}

function needsRecursion(path: string): FileError {
  return new FileError(
    'EISDIR',
    `${withoutSecrets(path)} is a folder. Add -r for all that is in it.`,
  );
}

function copyInto(
  source: CloudFiles,
  folder: string,
  paths: TransferOptions['paths'],
  flags: CopyFlags,
): Promise<number> {
  const { compression, partBytes, blockSize, signal } = flags;
  const target = new CloudFiles(folder, { compositeUploadThreshold: partBytes });
  return source.transferTo(target, {
    paths,
    reencode: reencodingOf(compression),
    blockSize,
    signal,
  });
}

/** They keep their places under the folder that they all share, as `find` would print them. */
async function copyListed(
  paths: readonly string[],
  destination: string,
  flags: CopyFlags,
): Promise<void> {
  const { root, query } = splitPath(paths[0] ?? '.');
  const keys: string[] = [];
  let shared: string | undefined;
  for (const path of paths) {
    const split = splitPath(path);
    if (split.root !== root) {
      throw invalid('The paths on standard input must all be in one bucket or on one disk.');
    }
    const isFile = !isLocal(path) || !(await isFolder(path, flags));
    const own = isFile ? splitKey(split.key)[0] : split.key.replace(/\/?$/, '/');
    shared ??= own;
    while (!own.startsWith(shared)) [shared] = splitKey(shared.slice(0, -1));
    if (isFile) keys.push(split.key);
  }
  const source = new CloudFiles(root + (shared ?? '') + query, optionsOf(flags));
  await copyInto(
    source,
    destination,
    keys.map((key) => key.slice(shared?.length)),
    flags,
  );
}

async function copyOne(
  path: string,
  destination: string,
  isInto: boolean,
  flags: CopyFlags,
): Promise<void> {
  const selection = await select(path, flags, flags.recursive);
  const { kind, files, prefix } = selection;
  if (kind === 'file') {
    const [folder, destPath] = isInto ? [destination, prefix] : folderAndName(destination);
    await copyInto(files, folder, [{ path: prefix, destPath }], flags);
    return;
  }
  if (kind === 'folder' && !flags.recursive) throw needsRecursion(path);
  // As with cp, a folder that is copied to one that exists goes inside it.
  const { root, key } = splitPath(path);
  const name = (root + key).replace(/\/$/, '').replace(/.*\//s, '');
  const folder = kind === 'folder' && isInto ? join(destination, name) : destination;
  const count = await copyInto(
    files,
    folder,
    kind === 'folder' ? undefined : namesIn(selection, flags.signal),
    flags,
  );
  if (count === 0) {
    throw new FileError('ENOENT', `${withoutSecrets(path)} has no files. Check the path.`);
  }
}

export async function cp(paths: readonly string[], flags: CopyFlags): Promise<void> {
  const [sources, destination] = [paths.slice(0, -1), paths.at(-1) ?? ''];
  if (sources.length === 0) throw invalid('Give a source and a destination.');
  if (destination === '-') return cat(sources, flags);
  if (sources.join() === '-') {
    return copyListed(await pathsFrom(sources, flags.signal), destination, flags);
  }
  const isInto = await isFolder(destination, { ...flags, signRequest: true });
  if (sources.length > 1 && !isInto) {
    throw invalid('With several sources, the destination must be a folder. End it with a slash.');
  }
  for (const source of sources) await copyOne(source, destination, isInto, flags);
}

async function removeOne(path: string, flags: ChangeFlags): Promise<void> {
  const { recursive, blockSize, signal } = flags;
  const own = isLocal(path) ? await lstat(localPath(path)).catch(() => undefined) : undefined;
  if (own?.isSymbolicLink()) return removeLocal(localPath(path));
  const selection = await select(path, flags, recursive);
  if (selection.kind === 'folder' && !recursive) throw needsRecursion(path);
  if (selection.kind === 'folder' && isLocal(path) && splitPath(path).key === '') {
    throw invalid('Rex does not remove a whole disk.');
  }
  const pace = { blockSize, signal, ...(selection.kind === 'file' && { progress: false }) };
  await selection.files.delete(namesIn(selection, signal), pace);
  // What is left are empty folders, and the markers of them.
  if (selection.kind === 'folder') {
    await rmtree(path, { signal }).catch((error: unknown) => {
      if (!(error instanceof FileError && error.code === 'ENOTDIR')) throw error;
    });
  }
}

export async function rm(given: readonly string[], flags: ChangeFlags): Promise<void> {
  const paths = await pathsFrom(given, flags.signal);
  // Folders go one after another, since one may hold the next.
  await drain(mapAsTheyEnd(paths, flags.recursive ? 1 : 20, (path) => removeOne(path, flags)));
}
