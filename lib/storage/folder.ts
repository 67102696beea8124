import { codeOf, RexError } from '../core/errors.js';
import type { StorageContext } from './context.js';
import { checkKey } from './keys.js';
import type { Content } from './parts.js';
import { type ReadOptions, RemoteFile, type StreamOptions } from './remote-file.js';
import { retrying } from './retry.js';
import { ScatterSink } from './sinks.js';
import { type FileEntry, type FileStat, isRefusal, type SignedUrl, type Store } from './store.js';
import { readOnly, type WriteOptions, Writer } from './upload.js';

export type { StorageContext };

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
  readonly pageSize?: number | undefined;
  readonly signal?: AbortSignal | undefined;
}

// Enough to tell a format from an error page or a Git LFS pointer.
const HEAD_BYTES = 256;
// S3's and Google's limit, and that of Azure's delegation keys.
const LONGEST_SIGNED_SECONDS = 7 * 86_400;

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

  /** Asks for nothing yet: the first read pins the version. */
  reader(key: string, options?: ReadOptions): Reader {
    const file = this.#file(key, options);
    return {
      read: (offset, targets, signal) => this.#about(key, () => file.read(offset, targets, signal)),
      info: () => file.info(),
    };
  }

  /** Opens a file for reading by range, and pins the version that it has now. */
  async open(key: string, signal?: AbortSignal): Promise<PinnedFile> {
    const address = this.describe(key);
    const { read, info } = this.reader(key);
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

  stat(key: string, signal?: AbortSignal): Promise<FileStat> {
    return this.#request(key, signal, () => this.store.stat(key, signal));
  }

  /** The files whose keys begin with `prefix`, a page at a time, in the service's own order. */
  async *list(prefix = '', options: ListOptions = {}): AsyncGenerator<Entry> {
    const { shallow = false, pageSize = 1000, signal } = options;
    checkKey(`${prefix}any`);
    let cursor: string | undefined;
    do {
      const request = { prefix, shallow, cursor, pageSize, signal };
      const page = await retrying(
        this.context,
        signal,
      )(() => this.store.list?.(request) ?? this.#refuse('cannot be listed')).catch(
        (error: unknown) => {
          throw this.#placed(error, prefix);
        },
      );
      for (const file of page.files) {
        // Consoles mark an empty folder with an object whose name ends in a slash.
        if (file.key.startsWith(prefix) && !/(^|\/)$/.test(file.key)) {
          yield { ...file, isFolder: false };
        }
      }
      for (const key of page.folders) {
        if (!key.startsWith(prefix) || key === prefix) continue;
        if (shallow) yield { key, size: 0, modified: undefined, isFolder: true };
        else yield* this.list(key, options);
      }
      cursor = page.next;
    } while (cursor !== undefined);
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

  /** Inside the service where it can be, and otherwise through this process. */
  async copyFrom(
    source: Folder,
    sourceKey: string,
    key: string,
    { signal, partBytes }: Pick<WriteOptions, 'signal' | 'partBytes'> = {},
  ): Promise<void> {
    checkKey(key);
    const stat = await source.stat(sourceKey, signal);
    if (source.describe(sourceKey) === this.describe(key)) return;
    const retry = retrying(this.context, signal);
    const request = { store: source.store, key: sourceKey, stat, partBytes, signal, retry };
    const isDone = await this.store.copy?.(key, request).catch((error: unknown) => {
      // The source may need other credentials than this folder's, and not every S3 can copy.
      if (isRefusal(error) || codeOf(error) === 'REX_UNSUPPORTED') return false;
      throw this.#placed(error, key);
    });
    if (isDone) return;
    const { size, contentType, contentEncoding, cacheControl } = stat;
    const options = { size, contentType, contentEncoding, cacheControl, partBytes, signal };
    await this.write(key, source.readStream(sourceKey, { signal }), options);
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
