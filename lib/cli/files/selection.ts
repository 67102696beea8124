// What a path on the command line stands for: one file, a folder, or with * or ** at its end, the
// files whose names begin so.
import { once } from 'node:events';

import { decodeText, nonBlankLines } from '../../core/text.js';
import { isdir } from '../../files/blobfile/folders.js';
import { folderAndName } from '../../files/cloudfiles/cloud-file.js';
import { CloudFiles } from '../../files/cloudfiles/cloud-files.js';
import type { CloudFilesOptions, Compression } from '../../files/cloudfiles/types.js';
import { fileProblem } from '../../files/errors.js';
import { endsInSlash, isLocal, splitPath } from '../../files/paths.js';
import { readLocalFile } from '../../storage/local-file.js';

export interface FilesFlags {
  readonly signal: AbortSignal;
  readonly parallel: number;
  readonly progress?: boolean;
  readonly signRequest?: boolean;
}

export interface Selection {
  readonly kind: 'file' | 'folder' | 'pattern';
  readonly files: CloudFiles;
  /** Within `files`: the file's name, or what the names begin with. */
  readonly prefix: string;
  readonly flat: boolean;
}

export function optionsOf({ parallel, progress, signRequest }: FilesFlags): CloudFilesOptions {
  return { parallel, progress, noSignRequest: signRequest === false };
}

export function reencodingOf(compression: string): Compression | undefined {
  return compression === 'same' ? undefined : (compression as Compression);
}

export async function isFolder(path: string, flags: FilesFlags): Promise<boolean> {
  if (endsInSlash(path) || splitPath(path).key === '') return true;
  if (isLocal(path)) return isdir(path);
  const { folder, key } = (await new CloudFiles(path, optionsOf(flags)).connect(flags.signal))
    .place;
  return folder.isFolder(key, flags.signal);
}

export function patternOf(path: string, flags: FilesFlags): Selection {
  const [folder, name] = folderAndName(path);
  const files = new CloudFiles(folder, optionsOf(flags));
  return {
    kind: 'pattern',
    files,
    prefix: name.replace(/\*\*?$/, ''),
    flat: /(^|[^*])\*$/.test(name),
  };
}

/** In a bucket, one name can be both a file and a folder. It is the folder only if `prefersFolder`. */
export async function select(
  path: string,
  flags: FilesFlags,
  prefersFolder = false,
): Promise<Selection> {
  const pattern = patternOf(path, flags);
  if (path.endsWith('*')) return pattern;
  const { files, prefix } = pattern;
  const isFile = prefix !== '' && (await files.exists(prefix, { signal: flags.signal }));
  if ((prefersFolder || !isFile) && (await isFolder(path, flags))) {
    return {
      kind: 'folder',
      files: new CloudFiles(path, optionsOf(flags)),
      prefix: '',
      flat: false,
    };
  }
  if (isFile) return { ...pattern, kind: 'file' };
  throw fileProblem('ENOENT', (await files.connect(flags.signal)).describe(prefix));
}

export function namesIn(
  { kind, files, prefix, flat }: Selection,
  signal: AbortSignal,
): AsyncIterable<string> | string[] {
  return kind === 'file' ? [prefix] : files.list({ prefix, flat, signal });
}

/** A lone `-` stands for the lines of standard input. */
export async function pathsFrom(
  paths: readonly string[],
  signal: AbortSignal,
): Promise<readonly string[]> {
  if (paths.length !== 1 || paths[0] !== '-') return paths;
  return nonBlankLines(decodeText(await readLocalFile('-', signal), 'Standard input'));
}

/** Waits for a slow reader, so that nothing piles up. */
export async function print(data: string | Uint8Array, signal: AbortSignal): Promise<void> {
  if (!process.stdout.write(data)) await once(process.stdout, 'drain', { signal });
}

/** A name could hold escape codes, or pass for several lines. */
export function printLine(line: string, signal: AbortSignal): Promise<void> {
  return print(`${line.replace(/(?!\t)\p{Cc}/gu, '?')}\n`, signal);
}
