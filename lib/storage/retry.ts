import { sleep } from '../core/async.js';
import type { RexError } from '../core/errors.js';
import type { Settings } from '../core/settings.js';
import { TransientError } from './store.js';

const LONGEST_RETRY_AFTER_MS = 300_000;

export interface RetryOptions {
  readonly settings: Settings['storage'];
  readonly signal: AbortSignal | undefined;
  /** A count that grows as the work advances. An attempt that advanced it is not held against it. */
  readonly progress?: (() => number) | undefined;
  /** Makes the last failure into the error that is thrown. */
  readonly giveUp: (error: TransientError, attempts: number) => RexError;
  readonly onRetry: (error: TransientError, waitMs: number) => void;
}

/** The one retry loop: a random wait in a doubling window, or as long as the server asks. */
export async function withRetries<T>(attempt: () => Promise<T>, options: RetryOptions): Promise<T> {
  const { settings, signal, progress = () => 0, onRetry } = options;
  for (let failures = 1; ; failures++) {
    const before = progress();
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof TransientError)) throw error;
      if (progress() > before) failures = 1;
      if (failures >= settings.retryMaxAttempts) throw options.giveUp(error, failures);
      const window =
        1000 *
        Math.min(
          settings.retryBaseDelaySeconds * 2 ** (failures - 1),
          settings.retryMaxDelaySeconds,
        );
      const asked = Math.min(error.throttleMs ?? 0, LONGEST_RETRY_AFTER_MS);
      const waitMs = asked + Math.random() * window;
      onRetry(error, waitMs);
      await sleep(waitMs, signal);
    }
  }
}
