import { RexError } from '../core/errors.js';

export interface ByteRange {
  readonly offset: number;
  readonly length: number;
}

export interface FileInfo {
  /** The whole file's size. Only a read without a range may leave it unknown. */
  readonly size: number | undefined;
  /** Changes whenever the content does, if the store can tell. */
  readonly version: string | undefined;
}

/** Where bytes go as they arrive, so that a store can put them in their final place. */
export interface Sink {
  /** The next stretch to fill. Empty when no more is wanted. */
  space(): Uint8Array;
  /** Says that this many bytes of `space()` were filled. */
  advance(count: number): void;
}

export interface GetRequest {
  readonly range?: ByteRange | undefined;
  readonly signal?: AbortSignal | undefined;
  /** Called once, before any byte is delivered. Throwing refuses the file. */
  readonly accept: (info: FileInfo) => Sink;
}

/** One service, rooted at one folder. Retries, resuming and version checks live in `Folder`. */
export interface Store {
  /** A file's address for messages, without credentials. */
  describe(key: string): string;
  /**
   * One attempt. It delivers bytes in order from the range's start, and may end early. Once it has
   * settled, it never touches the sink again.
   */
  get(key: string, request: GetRequest): Promise<void>;
  /** One attempt. The file holds either its old content or all of the new. */
  put?(key: string, bytes: Uint8Array, signal?: AbortSignal): Promise<void>;
  /** One attempt. A file that is not there is no error. */
  delete?(key: string, signal?: AbortSignal): Promise<void>;
  close(): Promise<void>;
}

/** A failure that another attempt may not meet. */
export class TransientError extends RexError {
  /** Set if the store asked for less traffic: how long it wants Rex to wait, at least. */
  readonly throttleMs: number | undefined;

  constructor(message: string, options?: ErrorOptions & { throttleMs?: number | undefined }) {
    super('REX_STORAGE', message, options);
    this.throttleMs = options?.throttleMs;
  }
}
