import { RexError } from '../core/errors.js';
import type { Logger } from '../core/logger.js';
import type { Settings } from '../core/settings.js';
import { formatSize } from '../core/sizes.js';
import { quote } from '../core/text.js';
import type { Tracer } from '../core/trace.js';
import { withRetries } from './retry.js';
import { GrowingSink, ScatterSink } from './sinks.js';
import { type FileInfo, type GetRequest, type Store, TransientError } from './store.js';
import type { Traffic } from './traffic.js';

export interface StorageContext {
  readonly settings: Settings['storage'];
  readonly traffic: Traffic;
  readonly logger: Logger;
  readonly tracer?: Tracer | undefined;
}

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

export interface Reader {
  /** Like a pinned file's, but it stops at the file's end, and gives the number of bytes read. */
  readonly read: (
    offset: number,
    targets: readonly Uint8Array[],
    signal?: AbortSignal,
  ) => Promise<number>;
  readonly info: () => FileInfo | undefined;
}

// Enough to tell a format from an error page or a Git LFS pointer.
const HEAD_BYTES = 256;

/** Using any store: retries, resuming, version pinning and counting, written once. */
export class Folder implements AsyncDisposable {
  constructor(
    private readonly store: Store,
    private readonly context: StorageContext,
  ) {}

  describe(key = ''): string {
    return this.store.describe(key);
  }

  /** Reads a small file whole, with no need for ranges. */
  async readFile(key: string, maxBytes: number, signal?: AbortSignal): Promise<Uint8Array> {
    let sink: GrowingSink | undefined;
    const accept = ({ size }: FileInfo): GrowingSink => {
      let reserved = 0;
      const checkSize = (total: number): void => {
        if (total > maxBytes) {
          const limit = `Rex reads at most ${formatSize(maxBytes)} of such a file`;
          throw new RexError('REX_BAD_FILE', `${this.describe(key)} is too large: ${limit}.`);
        }
        if (total > reserved) this.context.traffic.reserve(total - reserved);
        reserved = Math.max(reserved, total);
      };
      checkSize(size ?? 0);
      return (sink = new GrowingSink(size, checkSize));
    };
    await this.#retry(() => this.#get(key, { signal, accept }), signal);
    return sink?.bytes() ?? new Uint8Array();
  }

  /** Asks for nothing yet: the first read pins the version. */
  reader(key: string): Reader {
    const address = this.describe(key);
    let pinned: FileInfo | undefined;
    const checkVersion = (info: FileInfo): void => {
      pinned ??= info;
      if (info.size === pinned.size && info.version === pinned.version) return;
      const message = `${address} changed while Rex was reading it. Load the model again.`;
      throw new RexError('REX_FILE_CHANGED', message);
    };

    const read: Reader['read'] = async (offset, targets, signal) => {
      const sink = new ScatterSink(targets);
      const missing = (): number =>
        Math.min(sink.length, (pinned?.size ?? Infinity) - offset) - sink.filled;
      const accept = (info: FileInfo): ScatterSink => (checkVersion(info), sink);
      const fill = async (): Promise<void> => {
        while (missing() > 0) {
          const before = sink.filled;
          const range = { offset: offset + before, length: missing() };
          await this.#get(key, { range, signal, accept });
          if (sink.filled === before && missing() > 0) {
            throw new TransientError(`${address} sent an empty answer`);
          }
        }
      };
      await this.#retry(fill, signal, () => sink.filled);
      return sink.filled;
    };
    return { read, info: () => pinned };
  }

  /** Opens a file for reading by range, and pins the version that it has now. */
  async open(key: string, signal?: AbortSignal): Promise<PinnedFile> {
    const address = this.describe(key);
    const { read, info } = this.reader(key);
    const head = new Uint8Array(HEAD_BYTES);
    await read(0, [head], signal);
    const { size = 0, version } = info() ?? {};
    if (version === undefined) {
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
          throw new RexError('REX_BAD_FILE', `${address} is cut off: it ends at byte ${size}.`);
        }
        await read(offset, targets, readSignal);
      },
    };
  }

  async write(key: string, bytes: Uint8Array, signal?: AbortSignal): Promise<void> {
    checkKey(key);
    await this.#retry(() => this.store.put?.(key, bytes, signal) ?? this.#refuseChange(), signal);
  }

  async remove(key: string, signal?: AbortSignal): Promise<void> {
    checkKey(key);
    await this.#retry(() => this.store.delete?.(key, signal) ?? this.#refuseChange(), signal);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.store.close();
  }

  #refuseChange(): never {
    throw new RexError('REX_UNSUPPORTED', `${this.describe()} can only be read.`);
  }

  async #get(key: string, request: GetRequest): Promise<void> {
    checkKey(key);
    const { traffic, tracer } = this.context;
    const start = performance.now();
    const reserved = request.range?.length ?? 0;
    traffic.reserve(reserved);
    traffic.requests++;
    let wasAnswered = false as boolean;
    const accept: GetRequest['accept'] = (info) => {
      wasAnswered = true;
      const sink = request.accept(info);
      return {
        space: () => sink.space(),
        advance(count) {
          traffic.bytesFetched += count;
          sink.advance(count);
        },
      };
    };
    try {
      await this.store.get(key, { ...request, accept });
    } finally {
      tracer?.record('fetch', start, { file: key, ...request.range });
      // A body that was broken off or abandoned may have been sent in full, so it still counts.
      if (!wasAnswered && !request.signal?.aborted) traffic.refund(reserved);
    }
  }

  #retry(
    attempt: () => Promise<void>,
    signal?: AbortSignal,
    progress?: () => number,
  ): Promise<void> {
    const { settings, traffic, logger } = this.context;
    return withRetries(attempt, {
      settings,
      signal,
      progress,
      giveUp(error, attempts) {
        const advice = 'Check the server and the link, or raise storage.retryMaxAttempts.';
        const message = `${error.message}; gave up after attempt ${attempts}. ${advice}`;
        return new RexError(error.code, message, { cause: error });
      },
      onRetry(error, waitMs) {
        traffic.retries++;
        if (error.throttleMs !== undefined) traffic.throttles++;
        logger.warn(`${error.message}; trying again in ${Math.round(waitMs)} ms.`);
      },
    });
  }
}

/** Keys come from untrusted files, and must not lead out of the folder. */
export function checkKey(key: string): void {
  if (key.split(/[/\\]/).some((part) => /^\.{0,2}$|\0/.test(part))) {
    throw new RexError(
      'REX_BAD_FILE',
      `The file name ${quote(key)} leads outside the model's folder.`,
    );
  }
}
