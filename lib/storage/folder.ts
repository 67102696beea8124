import { codeOf, RexError } from '../core/errors.js';
import { MiB } from '../core/sizes.js';
import { type Checksum, startDigest } from './checksums.js';
import type { StorageContext } from './context.js';
import { checkKey } from './keys.js';
import type { Content } from './parts.js';
import { type ReadOptions, RemoteFile, type StreamOptions } from './remote-file.js';
import { retrying } from './retry.js';
import { ScatterSink } from './sinks.js';
import {
  type FileEntry,
  type FileInfo,
  type FileStat,
  isRefusal,
  type Page,
  type SignedUrl,
  type Store,
  unlessNotFound,
} from './store.js';
import { readOnly, type WriteOptions, Writer } from './upload.js';

/** One version of a file. A read gives that version's bytes, or fails. */
export interface PinnedFile {
  readonly address: string;
  readonly size: number;
  readonly version: string | undefined;
  /** The first bytes, which came with opening it. */
  readonly head: Uint8Array;
  /** Fills `targets`, in order, with the bytes from `offset` on. */
  read(offset: number, targets: readonly Uint8Array[], signal?: AbortSignal): Promise<void>;
}

export type Reader = Pick<RemoteFile, 'read' | 'info'>;

/** A folder's key ends in a slash, and its size is 0. */
export interface Entry extends FileEntry {
  readonly isFolder: boolean;
}

export interface ListOptions {
  /** Gives the folders that match, in place of what is in them. */
  readonly shallow?: boolean | undefined;
  /** Gives the real folders and the markers of empty ones too, each before what is in it. */
  readonly withFolders?: boolean | undefined;
  /** Leaves out links to folders. */
  readonly skipsLinks?: boolean | undefined;
  readonly pageSize?: number | undefined;
  readonly signal?: AbortSignal | undefined;
}

// Enough to tell a format from an error page or a Git LFS pointer.
const HEAD_BYTES = 256;
// S3's and Google's limit, and that of Azure's delegation keys.
const LONGEST_SIGNED_SECONDS = 7 * 86_400;
const MOST_WHOLE_COPY_BYTES = 4 * MiB;

/** Any store, as the rest of Rex uses it: with checked keys, retries, and errors that say where. */
export class Folder implements AsyncDisposable {
  constructor(
    private readonly store: Store,
    private readonly context: StorageContext,
  ) {}

  describe(key = ''): string {
    return this.store.describe(key);
  }

  /** Reads a small file whole, with no need for ranges. */
  readFile(key: string, maxBytes: number, signal?: AbortSignal): Promise<Uint8Array> {
    return this.#about(key, () => this.#file(key).readAll(maxBytes, signal));
  }

  /** As `readFile`, but as it is stored, whatever its Content-Encoding. */
  readStored(
    key: string,
    maxBytes: number,
    signal?: AbortSignal,
  ): Promise<{ bytes: Uint8Array; info: FileInfo | undefined }> {
    return this.#about(key, async () => {
      const file = this.#file(key, { isRaw: true });
      return { bytes: await file.readAll(maxBytes, signal), info: file.info() };
    });
  }

  /** Asks for nothing yet: the first read pins the version. */
  reader(key: string, options?: ReadOptions): Reader {
    const file = this.#file(key, options);
    return {
      read: (offset, targets, signal) => this.#about(key, () => file.read(offset, targets, signal)),
      info: () => file.info(),
    };
  }

  /** Opens a file for reading by range, and pins the version that it has now. */
  async open(key: string, signal?: AbortSignal, options?: ReadOptions): Promise<PinnedFile> {
    const address = this.describe(key);
    const { read, info } = this.reader(key, options);
    const head = new Uint8Array(HEAD_BYTES);
    await read(0, [head], signal);
    const { size = 0, version } = info() ?? {};
    if (version === undefined && size > 0) {
      this.context.logger.warn(
        `${address} has no ETag or Last-Modified, so Rex can notice a change only in its size.`,
      );
    }
    return {
      address,
      size,
      version,
      head: head.subarray(0, size),
      async read(offset, targets, readSignal) {
        if (offset + new ScatterSink(targets).length > size) {
          const message = `${address} is cut off: it ends at byte ${size}.`;
          throw new RexError('REX_BAD_FILE', message, { url: address });
        }
        await read(offset, targets, readSignal);
      },
    };
  }

  /** The bytes of one version, as they are stored, in bounded memory. */
  async *readStream(key: string, options: StreamOptions = {}): AsyncGenerator<Uint8Array> {
    checkKey(key);
    try {
      yield* this.#file(key, { isRaw: true }).stream(options);
    } catch (error) {
      throw this.#placed(error, key);
    }
  }

  /** By reading it. */
  async checksumOf(
    key: string,
    algorithm: Checksum['algorithm'],
    signal?: AbortSignal,
  ): Promise<Checksum> {
    const digest = startDigest(algorithm);
    for await (const chunk of this.readStream(key, { signal })) digest.update(chunk);
    return digest.finish();
  }

  /** Where the store can, and this user may. */
  async saveMd5(key: string, stat: FileStat, md5: Checksum, signal?: AbortSignal): Promise<void> {
    await this.#request(key, signal, async () =>
      this.store.saveMd5?.(key, stat, md5, signal),
    ).catch((error: unknown) => {
      if (!isRefusal(error) && codeOf(error) !== 'REX_FILE_CHANGED') throw error;
    });
  }

  stat(key: string, signal?: AbortSignal): Promise<FileStat> {
    return this.#request(key, signal, () => this.store.stat(key, signal));
  }

  /** The files whose keys begin with `prefix`, a page at a time, in the service's own order. */
  async *list(prefix = '', options: ListOptions = {}): AsyncGenerator<Entry> {
    const { shallow, withFolders } = options;
    const folderAt = (key: string): Entry => ({
      key,
      size: 0,
      modified: undefined,
      isFolder: true,
    });
    for await (const page of this.#pages(prefix, options)) {
      for (const file of page.files.filter(({ key }) => key.startsWith(prefix))) {
        // Consoles mark an empty folder with an object whose name ends in a slash.
        if (!/(^|\/)$/.test(file.key)) yield { ...file, isFolder: false };
        else if (withFolders && file.key !== prefix) yield folderAt(file.key);
      }
      for (const key of page.folders) {
        if (!key.startsWith(prefix) || key === prefix) continue;
        if (shallow || withFolders) yield folderAt(key);
        if (!shallow) yield* this.list(key, options);
      }
    }
  }

  /** These three take a folder's key with no slash at its end. The empty key is this folder's own. */
  async isFolder(key: string, signal?: AbortSignal): Promise<boolean> {
    if (!this.store.list) return false;
    const search = async (): Promise<boolean> => {
      for await (const { files, folders } of this.#pages(key && `${key}/`, {
        shallow: true,
        pageSize: 100,
        signal,
      })) {
        if (key === '' || files.length + folders.length > 0) return true;
      }
      if (!this.store.makeFolder) return false;
      for await (const entry of this.list(key, { shallow: true, signal })) {
        if (entry.key === `${key}/`) return true;
      }
      return false;
    };
    return (await unlessNotFound(search())) ?? false;
  }

  makeFolder(key: string, signal?: AbortSignal): Promise<void> {
    const { store } = this;
    return this.#request(key, signal, () => {
      if (store.makeFolder) return store.makeFolder(key, signal);
      if (!store.put) throw readOnly(this.describe());
      return store.list
        ? store.put(`${key}/`, new Uint8Array(), { signal })
        : this.#refuse('has no folders');
    });
  }

  /** What is in it stays. */
  removeFolder(key: string, signal?: AbortSignal): Promise<void> {
    const { store } = this;
    return this.#request(key, signal, () => {
      if (!store.delete) throw readOnly(this.describe());
      return store.removeFolder?.(key, signal) ?? store.delete(`${key}/`, signal);
    });
  }

  write(key: string, content: Content, options: WriteOptions = {}): Promise<void> {
    return this.#about(key, () =>
      new Writer(this.store, key, this.context).write(content, options),
    );
  }

  remove(key: string, signal?: AbortSignal): Promise<void> {
    return this.#request(key, signal, async () => {
      if (!this.store.delete) throw readOnly(this.describe());
      await this.store.delete(key, signal);
    });
  }

  /**
   * Inside the service where it can be, and otherwise through this process. The copy has the source's
   * attributes, but for those that the options name.
   */
  async copyFrom(
    source: Folder,
    sourceKey: string,
    key: string,
    { stat: known, ...options }: WriteOptions & { stat?: FileStat } = {},
  ): Promise<void> {
    checkKey(key);
    const { signal, partBytes } = options;
    const stat = known ?? (await source.stat(sourceKey, signal));
    const { size, contentType, contentEncoding, cacheControl } = stat;
    const wanted = { size, contentType, contentEncoding, cacheControl, ...options };
    const isAlike =
      options.storageClass === undefined &&
      (['contentType', 'contentEncoding', 'cacheControl'] as const).every(
        (name) => wanted[name] === stat[name],
      );
    if (isAlike && source.describe(sourceKey) === this.describe(key)) return;
    const retry = retrying(this.context, signal);
    const request = { store: source.store, key: sourceKey, stat, partBytes, signal, retry };
    const isDone =
      isAlike &&
      (await this.store.copy?.(key, request).catch((error: unknown) => {
        // The source may need other credentials than this folder's, and not every S3 can copy.
        if (isRefusal(error) || codeOf(error) === 'REX_UNSUPPORTED') return false;
        throw this.#placed(error, key);
      }));
    if (isDone) return;
    // A small file needs no ranges or parts, and can be sent again if a request fails.
    const content =
      size <= MOST_WHOLE_COPY_BYTES
        ? (await source.readStored(sourceKey, 2 * MOST_WHOLE_COPY_BYTES, signal)).bytes
        : source.readStream(sourceKey, { signal });
    await this.write(key, content, wanted);
  }

  signedUrl(key: string, seconds: number, signal?: AbortSignal): Promise<SignedUrl> {
    return this.#request(key, signal, () => {
      if (!Number.isInteger(seconds) || seconds < 1 || seconds > LONGEST_SIGNED_SECONDS) {
        const message = `A signed URL lasts from 1 to ${LONGEST_SIGNED_SECONDS} whole seconds, not ${seconds}.`;
        throw new RexError('REX_INVALID_ARGUMENT', message);
      }
      return this.store.signUrl?.(key, seconds, signal) ?? this.#refuse('has no signed URLs');
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.store.close();
  }

  async *#pages(
    prefix: string,
    { shallow = false, skipsLinks, pageSize = 1000, signal }: ListOptions,
  ): AsyncGenerator<Page> {
    checkKey(`${prefix}any`);
    let cursor: string | undefined;
    do {
      const request = { prefix, shallow, skipsLinks, cursor, pageSize, signal };
      const attempt = (): Promise<Page> =>
        this.store.list?.(request) ?? this.#refuse('cannot be listed');
      const page = await retrying(
        this.context,
        signal,
      )(attempt).catch((error: unknown) => {
        throw this.#placed(error, prefix);
      });
      yield page;
      cursor = page.next;
    } while (cursor !== undefined);
  }

  #file(key: string, options?: ReadOptions): RemoteFile {
    checkKey(key);
    return new RemoteFile(this.store, key, this.context, options);
  }

  #request<T>(key: string, signal: AbortSignal | undefined, attempt: () => Promise<T>): Promise<T> {
    return this.#about(key, () => retrying(this.context, signal)(attempt));
  }

  async #about<T>(key: string, work: () => Promise<T>): Promise<T> {
    checkKey(key);
    try {
      return await work();
    } catch (error) {
      throw this.#placed(error, key);
    }
  }

  #placed(error: unknown, key: string): unknown {
    if (error instanceof RexError) error.url ??= this.describe(key);
    return error;
  }

  #refuse(problem: string): never {
    throw new RexError('REX_UNSUPPORTED', `${this.describe()} ${problem}.`);
  }
}
