import { sleep } from '../core/async.js';
import { RexError } from '../core/errors.js';
import { TransientError } from './store.js';

const FIRST_WINDOW_MS = 100;
const WIDEST_WINDOW_MS = 10_000;
const LONGEST_RETRY_AFTER_MS = 300_000;

export interface RetryOptions {
  readonly maxAttempts: number;
  readonly signal: AbortSignal | undefined;
  /** A count that grows as the work advances. An attempt that advanced it is not held against it. */
  readonly progress?: (() => number) | undefined;
  readonly onRetry: (error: TransientError, waitMs: number) => void;
}

/** The one retry loop: a random wait in a doubling window, or as long as the server asks. */
export async function withRetries<T>(attempt: () => Promise<T>, options: RetryOptions): Promise<T> {
  const { maxAttempts, signal, progress = () => 0, onRetry } = options;
  for (let failures = 1; ; failures++) {
    const before = progress();
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof TransientError)) throw error;
      if (progress() > before) failures = 1;
      if (failures >= maxAttempts) {
        const advice = 'Check the server and the link, or raise storage.retryMaxAttempts.';
        const message = `${error.message}; gave up after attempt ${failures}. ${advice}`;
        throw new RexError(error.code, message, { cause: error });
      }
      const window = Math.min(FIRST_WINDOW_MS * 2 ** (failures - 1), WIDEST_WINDOW_MS);
      const asked = Math.min(error.throttleMs ?? 0, LONGEST_RETRY_AFTER_MS);
      const waitMs = asked + Math.random() * window;
      onRetry(error, waitMs);
      await sleep(waitMs, signal);
    }
  }
}
