import { Writable } from 'node:stream';
import { callbackify } from 'node:util';

import { Mutex, onAbort } from '../../core/async.js';
import { FileError, fileProblem, guarded, invalid } from '../errors.js';
import { positionAfterSeek, type Whence } from './cursor.js';
import type { Target } from './targets.js';

export interface BlobWriter extends AsyncDisposable {
  /** Text is written as UTF-8. Gives the number of bytes. */
  write(data: string | Uint8Array): Promise<number>;
  /** Only with the modes w and wb, and not while streaming. Gives the new position. */
  seek(offset: number, whence?: Whence): Promise<number>;
  tell(): number;
  /** Waits for the writes so far. They still show only on closing. */
  flush(): Promise<void>;
  /** Ending it closes the file, and destroying it aborts. */
  stream(): Writable;
  /** Replaces the file, all at once. Disposing does this too. */
  close(): Promise<void>;
  /** Leaves the old file, and removes any parts. */
  abort(): Promise<void>;
}

const unclosed = new Set<Writer>();

/** A program that ends with a file open has abandoned it. */
function abortUnclosed(): void {
  for (const writer of unclosed) {
    process.emitWarning(`${writer.address} was never closed, so it was not written.`);
    void writer.abort();
  }
}

export class Writer implements BlobWriter {
  #position: number;
  #size: number;
  #ended: Promise<void> | undefined;
  #failure: { readonly error: unknown } | undefined;
  #hasReported = false;
  readonly #turns = new Mutex();
  readonly #listener: Disposable;

  constructor(
    private readonly target: Target,
    readonly address: string,
    signal: AbortSignal | undefined,
  ) {
    this.#position = this.#size = target.start;
    if (unclosed.size === 0) process.on('beforeExit', abortUnclosed);
    unclosed.add(this);
    this.#listener = onAbort(signal, () => {
      this.#failure ??= { error: signal?.reason };
      void this.#turns.run(() => this.#release());
    });
  }

  write(data: string | Uint8Array): Promise<number> {
    // A copy, since the caller may use its buffer again at once.
    const bytes =
      typeof data === 'string' || data instanceof Uint8Array ? Buffer.from(data) : undefined;
    return this.#inTurn(async () => {
      try {
        if (!bytes) throw invalid('Only a string or a Uint8Array can be written.');
        await this.target.write(bytes, this.#position);
      } catch (error) {
        // A file with a piece missing must not be committed.
        this.#failure ??= { error };
        throw error;
      }
      this.#size = Math.max(this.#size, (this.#position += bytes.length));
      return bytes.length;
    });
  }

  seek(offset: number, whence: Whence = 0): Promise<number> {
    return this.#inTurn(() => {
      if (this.target.canSeek) {
        return (this.#position = positionAfterSeek(offset, whence, this.#position, this.#size));
      }
      const message = `Cannot seek in ${this.address} while streaming or appending.`;
      throw new FileError('ESPIPE', message, this.address);
    });
  }

  tell(): number {
    return this.#position;
  }

  flush(): Promise<void> {
    return this.#inTurn(() => undefined);
  }

  stream(): Writable {
    return new Writable({
      write: (chunk: Buffer, _encoding, done) => {
        this.write(chunk).then(() => {
          done();
        }, done);
      },
      final: callbackify(() => this.close()),
      destroy: (error, done) =>
        void this.abort().finally(() => {
          done(error);
        }),
    });
  }

  close(): Promise<void> {
    return (this.#ended ??= this.#inTurn(() => this.target.commit()).finally(() =>
      this.#release(),
    ));
  }

  async abort(): Promise<void> {
    await (this.#ended ??= this.#turns.run(() => this.#release())).catch(() => undefined);
  }

  /** A failure that a write has reported is not thrown again, where it would hide itself. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.#hasReported ? this.abort() : this.close();
  }

  async #release(): Promise<void> {
    if (!unclosed.delete(this)) return;
    if (unclosed.size === 0) process.off('beforeExit', abortUnclosed);
    this.#listener[Symbol.dispose]();
    await this.target.release();
  }

  #inTurn<T>(work: () => T | Promise<T>): Promise<T> {
    if (this.#ended) return Promise.reject(fileProblem('EBADF', this.address));
    const attempt = async (): Promise<T> => {
      try {
        if (this.#failure) throw this.#failure.error;
        return await work();
      } finally {
        this.#hasReported ||= this.#failure !== undefined;
      }
    };
    return this.#turns.run(() => guarded(attempt));
  }
}
