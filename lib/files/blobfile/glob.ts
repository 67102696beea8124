// Each part of a pattern with a star lists one folder, from the text before the star. Only `**`
// lists a whole tree, and a part with no star lists nothing.
import { resolve, sep } from 'node:path';

import type { Entry, Folder } from '../../storage/folder.js';
import { unlessNotFound } from '../../storage/store.js';
import { guardedEach, invalid } from '../errors.js';
import {
  type CallOptions,
  endsInSlash,
  isLocal,
  localPath,
  splitPath,
  unescaped,
} from '../paths.js';
import { locate } from './configure.js';
import { exists } from './files.js';

interface Search extends CallOptions {
  readonly folder: Folder;
  /** On a disk, as in a shell: stars pass over hidden files, and `**` stands for whole names. */
  readonly isShell: boolean;
}

type Found = Pick<Entry, 'key' | 'isFolder'>;

/** For a name, or with `**` for a path. It takes time in proportion to both lengths, unlike a RegExp. */
function matchesStars(pattern: string, text: string): boolean {
  let ends = new Set([0]);
  for (const token of pattern.split(/(\*+)/)) {
    const next = new Set<number>();
    for (let position = 0; position <= text.length; position++) {
      if (!token.startsWith('*')) {
        if (ends.has(position) && text.startsWith(token, position)) {
          next.add(position + token.length);
        }
      } else if (
        ends.has(position) ||
        (next.has(position - 1) && (token !== '*' || text[position - 1] !== '/'))
      ) {
        next.add(position);
      }
    }
    ends = next;
  }
  return ends.has(text.length);
}

const isHidden = (name: string): boolean => name.startsWith('.');

/** Every file and folder under a prefix, with the folders that only the names of files imply. */
async function* treeAt({ folder, signal }: Search, prefix: string): AsyncGenerator<Found> {
  let previous = prefix;
  for await (const { key, isFolder } of folder.list(prefix, { withFolders: true, signal })) {
    for (let slash = key.indexOf('/'); slash >= 0; slash = key.indexOf('/', slash + 1)) {
      const parent = key.slice(0, slash + 1);
      if (!previous.startsWith(parent)) yield { key: parent, isFolder: true };
    }
    if (!isFolder) yield { key, isFolder };
    previous = key;
  }
}

async function* matchesIn(
  search: Search,
  prefix: string,
  parts: readonly string[],
): AsyncGenerator<Found> {
  const { folder, signal, isShell } = search;
  const [part = '', ...rest] = parts;
  const nameOf = ({ key }: Found): string => key.slice(prefix.length).replace(/\/$/, '');
  const start = prefix + part.replace(/\*.*/s, '');

  if (!part.includes('*')) {
    if (rest.length > 0) yield* matchesIn(search, `${start}/`, rest);
    else if (await unlessNotFound(folder.stat(start, signal))) {
      yield { key: start, isFolder: false };
    } else if (await folder.isFolder(start, signal)) yield { key: `${start}/`, isFolder: true };
  } else if (isShell && part === '**') {
    if (rest.length > 0) yield* matchesIn(search, prefix, rest);
    else if (await folder.isFolder(prefix.slice(0, -1))) yield { key: prefix, isFolder: true };
    for await (const found of folder.list(prefix, { shallow: true, skipsLinks: true, signal })) {
      if (isHidden(nameOf(found))) continue;
      if (found.isFolder) yield* matchesIn(search, found.key, parts);
      else if (rest.length === 0) yield found;
    }
  } else if (!isShell && part.includes('**')) {
    for await (const found of treeAt(search, start)) {
      if (matchesStars(parts.join('/'), nameOf(found))) yield found;
    }
  } else {
    for await (const found of folder.list(start, { shallow: true, signal })) {
      if (isShell && isHidden(nameOf(found)) && !isHidden(part)) continue;
      if (!matchesStars(part, nameOf(found))) continue;
      if (rest.length === 0) yield found;
      else if (found.isFolder) yield* matchesIn(search, found.key, rest);
    }
  }
}

async function* expand(pattern: string, signal: AbortSignal | undefined): AsyncGenerator<string> {
  const { root, key, query } = splitPath(pattern);
  const isShell = isLocal(pattern);
  if (root.includes('*') || /[?[\]]/.test(isShell ? pattern : key)) {
    throw invalid('A pattern may have * and ** below its bucket, and no ? or [ranges].');
  }
  if (!key.includes('*')) {
    if (await exists(pattern, { signal })) {
      yield isShell ? resolve(localPath(pattern)) : pattern.replace(/\/$/, '');
    }
    return;
  }
  const { folder } = await locate(root + query, signal);
  for await (const found of matchesIn(
    { folder, signal, isShell },
    '',
    unescaped(key, pattern).replace(/\/$/, '').split('/'),
  )) {
    const path = root + found.key.replace(/\/$/, '') + query;
    // The folder that the search starts in is no match.
    if (key.startsWith(found.key) && found.isFolder) continue;
    if (found.isFolder || !endsInSlash(pattern)) yield isShell ? path.replaceAll('/', sep) : path;
  }
}

/** Files and folders, or only folders if the pattern ends in a slash. Local paths come out absolute. */
export function glob(pattern: string, { signal }: CallOptions = {}): AsyncGenerator<string, void> {
  return guardedEach(expand(pattern, signal));
}
