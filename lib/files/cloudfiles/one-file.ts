// What CloudFiles does to each file.
import { buffer } from 'node:stream/consumers';

import { encode, encodingNamed } from '../../codecs/encodings/encodings.js';
import { Lender } from '../../core/async.js';
import { isCount } from '../../core/numbers.js';
import { MiB } from '../../core/sizes.js';
import { parseUnlimitedJson } from '../../core/json.js';
import { decodeVerbatim, quote } from '../../core/text.js';
import { toBase64 } from '../../storage/checksums.js';
import type { Content as StoredContent } from '../../storage/parts.js';
import type { WriteOptions } from '../../storage/upload.js';
import { fileProblem, invalid, translated } from '../errors.js';
import { asBuffer, encodingFor, recoded } from './compression.js';
import type { Shelf, Stored } from './shelf.js';
import type {
  Content,
  Download,
  FileRange,
  GetOptions,
  Head,
  PutOptions,
  TransferOptions,
  TransferPath,
} from './types.js';

interface Uploading {
  readonly compositeUploadThreshold?: number | undefined;
}

const DEFAULT_THRESHOLD = 100e6;
// A file of this size moves in several parts at once, so few such may, whatever `numThreads` is.
const LARGE_BYTES = 8 * MiB;
const largeTransfers = new Lender([1, 2, 3]);

export async function download(
  shelf: Shelf,
  file: string | FileRange,
  options: GetOptions,
): Promise<Download> {
  const { raw = false, raiseErrors = true, signal } = options;
  const { path, start = null, end = null } = typeof file === 'string' ? { path: file } : file;
  const nothing = {
    path,
    content: null,
    byteRange: [start, end],
    error: null,
    compress: null,
    raw,
  } as const;
  try {
    if (!isCount(start ?? 0) || !isCount(end ?? 0)) {
      throw invalid('start and end must be whole numbers, 0 or more.');
    }
    const found = await shelf.read(path, start ?? undefined, end ?? undefined, signal);
    if (!found) return nothing;
    const { bytes, encoding } = found;
    const address = shelf.describe(path);
    if (!raw && encoding !== undefined && (start !== null || end !== null)) {
      throw invalid(
        `${address} is stored as ${encoding}, so a range of it cannot be decoded. Get it whole, or raw.`,
      );
    }
    const content = raw ? asBuffer(bytes) : await recoded(bytes, encoding, undefined, { address });
    return { ...nothing, content, compress: encoding ?? null };
  } catch (error) {
    if (raiseErrors || signal?.aborted) throw error;
    return { ...nothing, error: translated(error) as Error };
  }
}

export function fromJson({ path, content }: Download): unknown {
  return content && parseUnlimitedJson(decodeVerbatim(content, path), path);
}

export function toJson(value: unknown): string {
  const listed = (_key: string, item: unknown): unknown =>
    ArrayBuffer.isView(item) && Symbol.iterator in item ? [...(item as Iterable<number>)] : item;
  const text = JSON.stringify(value, listed) as string | undefined;
  if (text === undefined) throw invalid(`${typeof value} has no JSON.`);
  return text;
}

async function* asBytes(chunks: AsyncIterable<Uint8Array | string>): AsyncGenerator<Uint8Array> {
  for await (const chunk of chunks) yield typeof chunk === 'string' ? Buffer.from(chunk) : chunk;
}

async function storable(content: Content): Promise<{ content: StoredContent; size?: number }> {
  if (typeof content === 'string') return { content: Buffer.from(content) };
  if (content instanceof Uint8Array) return { content };
  if (Symbol.asyncIterator in Object(content)) {
    return { content: asBytes(content as AsyncIterable<Uint8Array>) };
  }
  if (!('createReadStream' in Object(content))) {
    throw invalid(`Content must be text, bytes, a stream or an open file, not ${quote(content)}.`);
  }
  const file = content as Extract<Content, { fd: number }>;
  const stream = file.createReadStream({ start: 0, autoClose: false, highWaterMark: MiB });
  return { content: stream, size: (await file.stat()).size };
}

function partsFor(
  content: StoredContent,
  { compositeUploadThreshold = DEFAULT_THRESHOLD }: Uploading,
): WriteOptions {
  // What is in memory already goes in one request, which gives it an MD5 in every store.
  const isWhole = content instanceof Uint8Array && content.length <= compositeUploadThreshold;
  return {
    compositeThreshold: compositeUploadThreshold,
    partBytes: isWhole ? content.length : undefined,
  };
}

export async function upload(
  shelf: Shelf,
  path: string,
  given: Content,
  options: PutOptions & Uploading,
): Promise<void> {
  const { contentType, cacheControl, storageClass, compressionLevel, raw, signal } = options;
  const contentEncoding = encodingFor(options.compress);
  const { content: plain, size } = await storable(given);
  const isKept = raw || !contentEncoding;
  const content = isKept
    ? plain
    : await encode(
        plain instanceof Uint8Array ? plain : await buffer(plain),
        contentEncoding,
        compressionLevel,
      );
  const attributes = { contentType, contentEncoding, cacheControl, storageClass };
  await shelf.write(path, content, {
    ...attributes,
    ...partsFor(content, options),
    size: isKept ? size : undefined,
    signal,
  });
}

/** Gives whether there was such a file. */
export async function transfer(
  source: Shelf,
  target: Shelf,
  file: TransferPath,
  options: TransferOptions & Uploading,
): Promise<boolean> {
  const { reencode, allowMissing, contentType, storageClass, signal } = options;
  const { path, destPath = path } = typeof file === 'string' ? { path: file } : file;
  const stored = await source.find(path, signal);
  if (!stored && allowMissing) return false;
  if (!stored) throw fileProblem('ENOENT', source.describe(path));
  const wanted = encodingFor(reencode);
  const isKept =
    reencode === undefined ||
    reencode === null ||
    (stored.encoding && encodingNamed(stored.encoding)) === wanted;

  const turn = stored.stat.size > LARGE_BYTES ? await largeTransfers.borrow() : undefined;
  try {
    if (isKept) {
      const compositeThreshold = options.compositeUploadThreshold;
      await target.copy(source, stored, destPath, {
        ...(contentType !== undefined && { contentType }),
        storageClass,
        compositeThreshold,
        signal,
      });
      return true;
    }
    const { content } = await download(source, path, { signal });
    if (!content) throw fileProblem('ENOENT', source.describe(path));
    const attributes = {
      contentType: contentType ?? stored.stat.contentType,
      cacheControl: stored.stat.cacheControl,
    };
    await upload(target, destPath, content, { ...options, ...attributes, compress: reencode });
    return true;
  } finally {
    if (turn !== undefined) largeTransfers.giveBack(turn);
  }
}

export function headOf({ stat, encoding }: Stored): Head {
  const { checksum } = stat;
  const hash = (algorithm: string): string | null =>
    checksum?.algorithm === algorithm ? toBase64(checksum) : null;
  return {
    'Content-Length': stat.size,
    'Content-Type': stat.contentType ?? null,
    'Content-Encoding': encoding ?? null,
    'Cache-Control': stat.cacheControl ?? null,
    'Storage-Class': stat.storageClass ?? null,
    'Last-Modified': stat.modified ?? null,
    ETag: stat.version ?? null,
    'Content-Md5': hash('md5'),
    'Content-Crc32c': hash('crc32c'),
  };
}
