// A path is a root, such as a bucket, and a key under it. Nothing here asks a store anything.
import { homedir } from 'node:os';
import { parse, resolve, sep } from 'node:path';
import { unescape } from 'node:querystring';

import { quote } from '../core/text.js';
import { isSoundKey } from '../storage/keys.js';
import { invalid } from './errors.js';

export interface SplitPath {
  /** It ends in a slash. */
  readonly root: string;
  /** As it was written. */
  readonly key: string;
  /** With its question mark. It goes with every request. */
  readonly query: string;
}

export interface CallOptions {
  /** Stops the call, which then rejects with the signal's reason. */
  readonly signal?: AbortSignal | undefined;
}

const AZURE_URL = /^https:\/\/[a-z\d]+\.blob\.core\.windows\.net\/[^/]+/i;
const ROOTS = [
  /^(mem|icloud):\//i,
  /^s3:\/\/https?:\/\/[^/]+\/[^/]+/i,
  /^az:\/\/[^/]+\/[^/]+/i,
  AZURE_URL,
  /^hf:\/\/((models|datasets|spaces)\/)?[^/]+\/[^/@]+(@(refs\/(pr|convert)\/)?[^/]+)?/i,
  /^[^:]+:\/\/[^/]*/,
];

/** `file` for a path with none. */
export function protocolOf(path: string): string {
  if (typeof path !== 'string') throw invalid(`A path must be a string, not ${quote(path)}.`);
  if (AZURE_URL.test(path)) return 'az';
  return /^([a-z][\w+.-]+):\/\//i.exec(path)?.[1]?.toLowerCase() ?? 'file';
}

export const isLocal = (path: string): boolean => protocolOf(path) === 'file';
export const isWeb = (path: string): boolean => /^https?$/.test(protocolOf(path));

/** Part of a path's key as the store knows it. Only a web address has escapes. */
export function unescaped(part: string, path: string): string {
  return /^https?:\/\//i.test(path) ? unescape(part) : part;
}

/** As the system knows it. CloudFiles allows `file://` before a relative path too. */
export function localPath(path: string): string {
  const rest = /^file:\/\/(.*)$/is.exec(path)?.[1];
  if (rest === undefined) return path;
  if (/^~(\/|$)/.test(rest)) return homedir() + rest.slice(1);
  return rest.startsWith('/') ? unescape(rest).replace(/^\/(?=[a-z]:)/i, '') : rest;
}

export function endsInSlash(path: string): boolean {
  return path.endsWith('/') || (isLocal(path) && path.endsWith(sep));
}

export function splitPath(path: string): SplitPath {
  if (isLocal(path)) {
    const absolute = resolve(localPath(path));
    const { root } = parse(absolute);
    const key = absolute.slice(root.length).replaceAll(sep, '/');
    return { root, key: key !== '' && endsInSlash(path) ? `${key}/` : key, query: '' };
  }
  // Elsewhere, a question mark is part of a name.
  const queries = { az: /\?([^?]*&)?sig=[^?]*$/, http: /\?.*$/s, https: /\?.*$/s };
  const query = new Map(Object.entries(queries)).get(protocolOf(path))?.exec(path)?.[0] ?? '';
  const bare = path.slice(0, path.length - query.length);
  const root = ROOTS.map((pattern) => pattern.exec(bare)?.[0]).find(Boolean) ?? '';
  const key = bare.slice(root.length + 1);
  return { root: `${root}/`, key: root.endsWith(':/') ? key.replace(/^\//, '') : key, query };
}

/** Names come from listings and from other people, and must not lead out of their folder. */
export function checkName(name: string): string {
  if (typeof name === 'string' && isSoundKey(name)) return name;
  throw invalid(
    `The name ${quote(name)} has an empty, . or .. part, and could lead outside its folder.`,
  );
}
