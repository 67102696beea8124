// The files under one cloudpath, each stored in some encoding. A bucket keeps that beside the file,
// as its Content-Encoding. A disk or a drive cannot, so there the name gets a suffix.
import {
  type Encoding,
  encodingNamed,
  MOST_WHOLE_BYTES,
} from '../../codecs/encodings/encodings.js';
import { codeOf, messageOf } from '../../core/errors.js';
import type { Content } from '../../storage/parts.js';
import type { Attributes, FileStat } from '../../storage/store.js';
import type { WriteOptions } from '../../storage/upload.js';
import { FileError } from '../errors.js';
import { checkName } from '../paths.js';
import type { Place } from '../places.js';
import type { Locks } from './locks.js';

export interface Stored {
  readonly key: string;
  readonly stat: FileStat;
  readonly encoding: string | undefined;
}

interface Bytes {
  readonly bytes: Uint8Array;
  readonly encoding: string | undefined;
}

type Signal = AbortSignal | undefined;

/** In the order in which they are looked for. */
const SUFFIXES = new Map<Encoding | undefined, string>([
  [undefined, ''],
  ['gzip', '.gz'],
  ['br', '.br'],
  ['zstd', '.zstd'],
  ['xz', '.xz'],
  ['bz2', '.bz2'],
]);
const WITH_SUFFIXES = ['file', 'icloud', 'gdrive', 'onedrive'];
// Up to this, a range is asked for without knowing whether the file reaches so far.
const MOST_BLIND_BYTES = 1 << 20;

/** A bucket that is not there is an error, and not a bucket that lacks this file. */
async function ifThere<T>(work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    const isBucket = /NoSuchBucket|ContainerNotFound|bucket does not exist/.test(messageOf(error));
    if (codeOf(error) === 'REX_NOT_FOUND' && !isBucket) return undefined;
    throw error;
  }
}

export class Shelf {
  readonly #usesSuffixes: boolean;

  constructor(
    readonly place: Place,
    private readonly protocol: string,
    private readonly locks: Locks,
  ) {
    this.#usesSuffixes = WITH_SUFFIXES.includes(protocol);
  }

  describe(path: string): string {
    return this.place.folder.describe(this.place.prefix + path);
  }

  async find(path: string, signal: Signal): Promise<Stored | undefined> {
    for (const [suffixed, key] of this.#variantsOf(path)) {
      const stat = await ifThere(this.place.folder.stat(key, signal));
      if (stat) return { key, stat, encoding: suffixed ?? stat.contentEncoding };
    }
    return undefined;
  }

  /** As it is stored. */
  read(
    path: string,
    start: number | undefined,
    end: number | undefined,
    signal: Signal,
  ): Promise<Bytes | undefined> {
    const { folder, prefix } = this.place;
    const isWhole = start === undefined && end === undefined;
    const mustAsk =
      this.#usesSuffixes ||
      (!isWhole && (end ?? Infinity) - (start ?? 0) > MOST_BLIND_BYTES) ||
      (end ?? Infinity) <= (start ?? 0);
    return this.#locked(path, signal, async () => {
      const stored = mustAsk ? await this.find(path, signal) : undefined;
      if (mustAsk && !stored) return undefined;
      const key = stored?.key ?? prefix + checkName(path);
      if (isWhole) {
        const found = await ifThere(folder.readStored(key, MOST_WHOLE_BYTES, signal));
        return (
          found && { bytes: found.bytes, encoding: found.info?.contentEncoding ?? stored?.encoding }
        );
      }
      const length = Math.min(end ?? Infinity, stored?.stat.size ?? Infinity) - (start ?? 0);
      const [reader, bytes] = [
        folder.reader(key, { isRaw: true }),
        Buffer.alloc(Math.max(0, length)),
      ];
      const count = await ifThere(reader.read(start ?? 0, [bytes], signal));
      if (count === undefined) return undefined;
      return {
        bytes: bytes.subarray(0, count),
        encoding: stored?.encoding ?? reader.info()?.contentEncoding,
      };
    });
  }

  /** The file's copies in other encodings go, since they would be stale. */
  write(path: string, content: Content, options: WriteOptions): Promise<void> {
    return this.#replace(path, options, 'all', (key, attributes) =>
      this.place.folder.write(key, content, { ...options, ...attributes }),
    );
  }

  /** With no recompression, and inside the service if it can be. */
  copy(
    source: Shelf,
    { key: from, stat, encoding }: Stored,
    path: string,
    options: WriteOptions,
  ): Promise<void> {
    // A folder may hold both `a` and `a.gz`, and a copy of it must too.
    return this.#replace(
      path,
      { ...options, contentEncoding: encoding },
      'hiding',
      (key, attributes) =>
        this.place.folder.copyFrom(source.place.folder, from, key, {
          ...options,
          ...attributes,
          stat,
        }),
    );
  }

  remove(path: string, signal: Signal): Promise<void> {
    return this.#locked(path, signal, async () => {
      const key = this.#usesSuffixes
        ? (await this.find(path, signal))?.key
        : this.place.prefix + checkName(path);
      if (key !== undefined) await this.place.folder.remove(key, signal);
    });
  }

  async *list(
    start: string,
    isFlat: boolean,
    signal: Signal,
  ): AsyncGenerator<{ path: string; size: number }> {
    const { folder, prefix } = this.place;
    checkName(`${start}any`);
    for await (const { key, size, isFolder } of folder.list(prefix + start, {
      shallow: isFlat,
      skipsLinks: true,
      signal,
    })) {
      if (!isFolder) yield { path: await this.#nameOf(key.slice(prefix.length), signal), size };
    }
  }

  /** Without its suffix, unless that name would lead to another file. */
  async #nameOf(name: string, signal: Signal): Promise<string> {
    const stem = this.#usesSuffixes ? name.replace(/(?<=[^/.])\.(gz|br|zstd|xz|bz2)$/, '') : name;
    if (stem === name) return name;
    return (await this.find(stem, signal))?.key === this.place.prefix + name ? stem : name;
  }

  #variantsOf(path: string): [Encoding | undefined, key: string][] {
    const variants = [...SUFFIXES].slice(0, this.#usesSuffixes ? undefined : 1);
    return variants.map(([encoding, suffix]) => [
      encoding,
      this.place.prefix + checkName(path) + suffix,
    ]);
  }

  #replace(
    path: string,
    { contentEncoding, signal }: WriteOptions,
    removes: 'all' | 'hiding',
    put: (key: string, attributes: Attributes) => Promise<void>,
  ): Promise<void> {
    const variants = this.#variantsOf(path);
    const plain = this.place.prefix + path;
    if (contentEncoding === undefined && !this.#usesSuffixes) return put(plain, {});
    const encoding = contentEncoding === undefined ? undefined : encodingNamed(contentEncoding);
    if (
      /^http/.test(this.protocol) ||
      (this.#usesSuffixes && contentEncoding !== undefined && !encoding)
    ) {
      const message = `${this.describe(path)} cannot be marked as ${String(contentEncoding)} there. Write it with no compression.`;
      throw new FileError('ENOTSUP', message, this.describe(path));
    }
    if (!this.#usesSuffixes) return put(plain, { contentEncoding });
    const own =
      encoding && path.endsWith(SUFFIXES.get(encoding) ?? '')
        ? 0
        : variants.findIndex(([each]) => each === encoding);
    return this.#locked(path, signal, async () => {
      await put(variants[own]?.[1] ?? plain, { contentEncoding: undefined });
      for (const [index, [, key]] of variants.entries()) {
        if (index === own || (index > own && removes === 'hiding')) continue;
        // A folder of that name stays.
        if (await ifThere(this.place.folder.stat(key, signal))) {
          await this.place.folder.remove(key, signal);
        }
      }
    });
  }

  #locked<T>(path: string, signal: Signal, work: () => Promise<T>): Promise<T> {
    return this.locks.hold(this.describe(path), signal, work);
  }
}
