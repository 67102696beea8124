import { createHash, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { constants, type FileHandle, open, realpath, stat } from 'node:fs/promises';
import { createServer, type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import type { AddressInfo } from 'node:net';
import { isAbsolute, join, relative, sep } from 'node:path';
import { pipeline } from 'node:stream/promises';

import { codeOf, messageOf, RexError } from '../core/errors.js';
import { MiB } from '../core/sizes.js';
import { fileError } from '../storage/file-store.js';
import { chooseAnswer } from './conditions.js';

export interface ServeOptions {
  readonly dir: string;
  readonly host: string;
  /** 0 picks a free one. */
  readonly port: number;
  /** If set, every request must carry it as a bearer token. */
  readonly token?: string | undefined;
}

export interface FileServer extends AsyncDisposable {
  readonly url: string;
}

// Longer than a slow pass leaves a connection idle.
const KEEP_ALIVE_MS = 120_000;

function refuse(
  response: ServerResponse,
  status: number,
  headers: Record<string, string> = {},
): void {
  response
    .writeHead(status, { ...headers, 'content-type': 'text/plain' })
    .end(`${STATUS_CODES[status] ?? ''}\n`);
}

function carriesToken({ headers }: IncomingMessage, token: string): boolean {
  const digest = (text: string): Buffer =>
    createHash('sha256')
      .update(text.replace(/^bearer\s+/i, ''))
      .digest();
  return timingSafeEqual(digest(headers.authorization ?? ''), digest(token));
}

/** Gives nothing for hidden files, or for anything that lies outside `root` once links are followed. */
async function openInside(root: string, target: string): Promise<FileHandle | undefined> {
  try {
    const parts = decodeURIComponent(target.replace(/\?.*/s, '')).split(/[/\\]/);
    if (parts.some((part) => part.startsWith('.'))) return undefined;
    const path = await realpath(join(root, ...parts));
    const inside = relative(root, path);
    if (isAbsolute(inside) || inside.split(sep)[0] === '..') return undefined;
    return await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  } catch (error) {
    // A client takes 404 to mean that an optional file is not there, so other faults must differ.
    if (/^E(ACCES|PERM|IO|[MN]FILE)$/.test(codeOf(error) ?? '')) throw error;
    return undefined;
  }
}

async function sendFile(
  root: string,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  await using file = await openInside(root, request.url ?? '');
  const stats = await file?.stat({ bigint: true });
  if (!file || !stats?.isFile()) {
    refuse(response, 404);
    return;
  }
  const size = Number(stats.size);
  const etag = `"${[stats.ino, stats.mtimeNs, stats.size].map((part) => part.toString(36)).join('-')}"`;
  const headers = { etag, 'last-modified': stats.mtime.toUTCString(), 'accept-ranges': 'bytes' };
  const answer = chooseAnswer(request.headers, { size, etag, modified: stats.mtime });
  if (!('offset' in answer)) {
    refuse(response, answer.status, {
      ...headers,
      ...(answer.status === 416 && { 'content-range': `bytes */${size}` }),
    });
    return;
  }

  const [start, end] = [answer.offset, answer.offset + answer.length - 1];
  response.writeHead(answer.status, {
    ...headers,
    'content-type': 'application/octet-stream',
    'content-length': answer.length,
    ...(answer.status === 206 && { 'content-range': `bytes ${start}-${end}/${size}` }),
  });
  if (request.method === 'GET' && answer.length > 0) {
    const body = file.createReadStream({ start, end, highWaterMark: MiB, autoClose: false });
    await pipeline(body, response, { end: false });
    if (body.bytesRead < answer.length) throw new Error('The file shrank.');
  }
  response.end();
}

async function realFolder(dir: string): Promise<string> {
  try {
    if (!(await stat(dir)).isDirectory()) throw new Error('it is not a folder');
    return await realpath(dir);
  } catch (error) {
    throw fileError(error, dir);
  }
}

/** Serves the files of one folder, by range. */
export async function serveFolder({ dir, host, port, token }: ServeOptions): Promise<FileServer> {
  const root = await realFolder(dir);
  const server = createServer({ keepAliveTimeout: KEEP_ALIVE_MS }, (request, response) => {
    if (token !== undefined && !carriesToken(request, token)) {
      refuse(response, 401, { 'www-authenticate': 'Bearer' });
    } else if (request.method !== 'GET' && request.method !== 'HEAD') {
      refuse(response, 405, { allow: 'GET, HEAD' });
    } else {
      sendFile(root, request, response).catch((error: unknown) => {
        if (response.headersSent) response.destroy();
        else refuse(response, /^E(ACCES|PERM)$/.test(codeOf(error) ?? '') ? 403 : 500);
      });
    }
  });
  try {
    await once(server.listen(port, host), 'listening');
  } catch (cause) {
    const problem = codeOf(cause) === 'EADDRINUSE' ? 'the port is in use' : messageOf(cause);
    const message = `Cannot listen on ${host}:${port}: ${problem}. Choose another --port or --host.`;
    throw new RexError('REX_STORAGE', message, { cause });
  }

  const { address, family, port: boundPort } = server.address() as AddressInfo;
  return {
    url: `http://${family === 'IPv6' ? `[${address}]` : address}:${boundPort}`,
    async [Symbol.asyncDispose]() {
      const closed = once(server.close(), 'close');
      server.closeAllConnections();
      await closed;
    },
  };
}
