// What an HTTP response's status and headers say about the bytes that follow.
import { STATUS_CODES } from 'node:http';

import { RexError } from '../core/errors.js';
import { MiB } from '../core/sizes.js';
import { quote } from '../core/text.js';
import { type ByteRange, type FileInfo, TransientError } from './store.js';

export interface ResponseHead {
  readonly status: number;
  readonly headers: Record<string, string | string[] | undefined>;
}

export interface Body {
  readonly info: FileInfo;
  /** The part of the body that was asked for. */
  readonly wanted: ByteRange;
}

const TRANSIENT_STATUSES = new Set([408, 425, 429, 500, 502, 503, 504]);
// Caches may round a range out to their blocks; more than this is a server sending what it likes.
const MOST_SURPLUS_BYTES = 16 * MiB;

export function header({ headers }: ResponseHead, name: string): string | undefined {
  const value = headers[name];
  return Array.isArray(value) ? value.join(', ') : value;
}

function retryAfterMs(head: ResponseHead): number | undefined {
  const value = header(head, 'retry-after') ?? '';
  const wait = /^[\d.]+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now();
  return Number.isNaN(wait) ? undefined : Math.max(0, wait);
}

export function statusError(head: ResponseHead, address: string): RexError {
  const { status } = head;
  const answer = `${address} answered ${status} ${STATUS_CODES[status] ?? ''}`.trimEnd();
  const tokenAdvice = 'Set REX_AUTH_TOKEN (storage.authToken) to a token that has access.';
  if (TRANSIENT_STATUSES.has(status)) {
    const throttleMs = retryAfterMs(head) ?? (status === 429 || status === 503 ? 0 : undefined);
    return new TransientError(answer, { throttleMs });
  }
  if (status === 401) return new RexError('REX_UNAUTHENTICATED', `${answer}. ${tokenAdvice}`);
  if (status === 404 || status === 410) {
    return new RexError('REX_NOT_FOUND', `${answer}. Check the URL.`);
  }
  if (status === 403 && header(head, 'content-type')?.includes('application/xml')) {
    // This is how a bucket that may not be listed says that a file is not there.
    return new RexError(
      'REX_NOT_FOUND',
      `${answer}: the file is missing or private. Check the URL.`,
    );
  }
  if (status === 403) return new RexError('REX_PERMISSION_DENIED', `${answer}. ${tokenAdvice}`);
  return new RexError('REX_STORAGE', `${answer}. Check the URL and the server.`);
}

export function htmlPageError(address: string): RexError {
  const advice = 'Use the address of the raw files, not of a web page about them or a login page.';
  return new RexError('REX_BAD_FILE', `${address} is an HTML page, not a model file. ${advice}`);
}

function rangeError(address: string, problem: string): RexError {
  const advice =
    'Rex reads weights by range: serve them with `rex serve`, nginx or an object store.';
  return new RexError('REX_RANGE_UNSUPPORTED', `${address} ${problem}. ${advice}`);
}

function locateRange(head: ResponseHead, range: ByteRange, address: string): [number, ByteRange] {
  const contentRange = header(head, 'content-range') ?? '';
  const [, first = NaN, last = NaN, size = NaN] =
    /^bytes (\d{1,15})-(\d{1,15})\/(\d{1,15})$/i.exec(contentRange)?.map(Number) ?? [];
  const sent = last + 1 - first;
  const isSound =
    first <= range.offset &&
    range.offset <= last &&
    last < size &&
    sent <= range.length + MOST_SURPLUS_BYTES &&
    sent === Number(header(head, 'content-length') ?? sent);
  if (!isSound) {
    throw rangeError(
      address,
      `answered a request from byte ${range.offset} with the range ${quote(contentRange)}`,
    );
  }
  const length = Math.min(range.length, last + 1 - range.offset);
  return [size, { offset: range.offset - first, length }];
}

/** Throws unless the body holds the file's own bytes, from a known position. */
export function interpret(head: ResponseHead, range: ByteRange | undefined, address: string): Body {
  const { status } = head;
  const version = header(head, 'etag')?.replace(/^W\//, '') ?? header(head, 'last-modified');
  if (status === 416 && range) {
    // The file ends before the range starts. The caller can tell whether it shrank or is empty.
    const size = Number(/^bytes \*\/(\d+)$/.exec(header(head, 'content-range') ?? '')?.[1] ?? 0);
    return { info: { size, version }, wanted: { offset: 0, length: 0 } };
  }
  if (status !== 200 && !(status === 206 && range)) throw statusError(head, address);

  const encoding = header(head, 'content-encoding') ?? 'identity';
  if (!/^(identity|aws-chunked|)$/i.test(encoding)) {
    const problem = `is sent with Content-Encoding ${quote(encoding)}, although Rex asked for none`;
    throw new RexError('REX_STORAGE', `${address} ${problem}. Store and serve it uncompressed.`);
  }
  if (range && status === 206) {
    const [size, wanted] = locateRange(head, range, address);
    return { info: { size, version }, wanted };
  }

  const declared = header(head, 'content-length');
  const size = declared === undefined ? undefined : Number(declared);
  if (range && !(range.offset === 0 && size !== undefined && size <= range.length)) {
    const isPage = header(head, 'content-type')?.includes('text/html');
    throw isPage ? htmlPageError(address) : rangeError(address, 'ignores Range requests');
  }
  return { info: { size, version }, wanted: { offset: 0, length: size ?? Infinity } };
}
