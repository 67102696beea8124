// From what the user typed to a folder in some store.
import { statSync } from 'node:fs';
import { basename, dirname, resolve } from 'node:path';
import { unescape } from 'node:querystring';
import { fileURLToPath } from 'node:url';

import { RexError } from '../core/errors.js';
import { FileStore } from './file-store.js';
import { Folder, type StorageContext } from './folder.js';

export interface Location {
  readonly folder: Folder;
  /** Set if the location named a file in that folder. */
  readonly fileName: string | undefined;
}

/** Whether the last part of a path is a file. Over HTTP, only its name can tell. */
type IsFile = (name: string) => boolean;

// Two letters at least, so that a Windows drive is not taken for a scheme.
const SCHEME = /^([a-z][a-z\d+.-]+):\/\//i;

function invalidUrl(location: string): RexError {
  const withoutSecrets = location.replace(/\/\/.*@/, '//').replace(/[?#].*/s, '');
  return new RexError('REX_INVALID_ARGUMENT', `${withoutSecrets} is not a valid URL.`);
}

function isFileOnDisk(path: string): boolean | undefined {
  try {
    return !statSync(path).isDirectory();
  } catch {
    return undefined;
  }
}

function openPath(path: string, isFile: IsFile, context: StorageContext): Location {
  const absolute = resolve(path);
  const fileName =
    (isFileOnDisk(absolute) ?? isFile(basename(absolute))) ? basename(absolute) : undefined;
  const store = new FileStore(fileName === undefined ? absolute : dirname(absolute));
  return { folder: new Folder(store, context), fileName };
}

async function openRemote(url: URL, isFile: IsFile, context: StorageContext): Promise<Location> {
  const cut = url.pathname.lastIndexOf('/') + 1;
  const name = unescape(url.pathname.slice(cut));
  const fileName = name !== '' && isFile(name) ? name : undefined;
  if (fileName !== undefined) url.pathname = url.pathname.slice(0, cut);
  else if (name !== '') url.pathname += '/';
  if (url.protocol.startsWith('ws')) {
    const { WebSocketStore } = await import('./websocket-store.js');
    return { folder: new Folder(new WebSocketStore(url, context.settings), context), fileName };
  }
  const { HttpStore } = await import('./http-store.js');
  return { folder: new Folder(new HttpStore(url, context.settings), context), fileName };
}

/** Chooses the store by the URL's scheme. Nothing is read yet. */
export async function openLocation(
  location: string,
  isFile: IsFile,
  context: StorageContext,
): Promise<Location> {
  const scheme = SCHEME.exec(location)?.[1]?.toLowerCase();
  if (scheme === undefined) return openPath(location, isFile, context);
  if (!['file', 'http', 'https', 'ws', 'wss'].includes(scheme)) {
    const message = `Rex cannot read ${scheme}:// URLs. Give a path, or a file://, http:// or https:// URL.`;
    throw new RexError('REX_UNSUPPORTED', message);
  }
  if (!URL.canParse(location)) throw invalidUrl(location);
  const url = new URL(location);
  if (scheme !== 'file') return openRemote(url, isFile, context);

  let path: string;
  try {
    path = fileURLToPath(url);
  } catch {
    throw invalidUrl(location);
  }
  return openPath(path, isFile, context);
}
