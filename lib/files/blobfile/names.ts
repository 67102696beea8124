// As Python's os.path has them: nothing is tidied in a local path, and `a/` has an empty last part.
import { isAbsolute, posix, sep } from 'node:path';

import { withoutSecrets } from '../../storage/keys.js';
import { invalid } from '../errors.js';
import { endsInSlash, isLocal, splitPath } from '../paths.js';

function afterLastSlash(path: string): number {
  return Math.max(path.lastIndexOf('/'), path.lastIndexOf(sep)) + 1;
}

export function basename(path: string): string {
  return isLocal(path)
    ? path.slice(afterLastSlash(path))
    : splitPath(path).key.replace(/.*\//s, '');
}

/** A bucket is its own. */
export function dirname(path: string): string {
  if (isLocal(path)) {
    const head = path.slice(0, afterLastSlash(path));
    return /^(file:|\w:)?[/\\]*$/i.test(head) ? head : head.replace(/[/\\]+$/, '');
  }
  const { root, key, query } = splitPath(path);
  const parent = key.replace(/\/*[^/]*\/*$/, '');
  return (parent === '' && !root.endsWith('://') ? root.slice(0, -1) : root + parent) + query;
}

function joinTwo(path: string, part: string): string {
  if (part.includes('://')) {
    throw invalid(
      `Only the first part of a path may be a URL, and ${withoutSecrets(part)} is not it.`,
    );
  }
  if (isLocal(path)) {
    if (isAbsolute(part) || path === '') return part;
    return endsInSlash(path) ? path + part : path + sep + part;
  }
  const { root, key, query } = splitPath(path);
  const joined = posix.normalize(part.startsWith('/') ? part : `/${key}/${part}`);
  const isFolder = /(^|\/)\.\.?$/.test(part) && joined !== '/';
  return root + joined.slice(1) + (isFolder ? '/' : '') + query;
}

/** A part that starts with a slash starts again from the top of the disk or the bucket. */
export function join(path: string, ...parts: readonly string[]): string {
  return parts.reduce(joinTwo, path);
}
