// A slow or faulty link, for trying a model out before it is hosted far away.
import { setTimeout } from 'node:timers/promises';

export interface LinkOptions {
  /** Milliseconds before each answer. */
  readonly latency?: number | undefined;
  /** Megabits a second, shared by all connections. */
  readonly bandwidth?: number | undefined;
  /** The shares of requests that get no answer, and that get `faultErrorStatus`. */
  readonly faultTimeoutRate?: number | undefined;
  readonly faultErrorRate?: number | undefined;
  readonly faultErrorStatus?: number | undefined;
}

export class Link {
  #freeAt = 0;

  constructor(private readonly options: LinkOptions) {}

  /** Waits out the latency. Gives the fault that this request is to meet, if any. */
  async admit(): Promise<number | 'silence' | undefined> {
    const {
      latency,
      faultTimeoutRate = 0,
      faultErrorRate = 0,
      faultErrorStatus = 500,
    } = this.options;
    if (latency) await setTimeout(latency, undefined, { ref: false });
    if (Math.random() < faultTimeoutRate) return 'silence';
    return Math.random() < faultErrorRate ? faultErrorStatus : undefined;
  }

  /** Waits until the link would have carried this many bytes. */
  async carry(bytes: number): Promise<void> {
    const { bandwidth } = this.options;
    if (!bandwidth) return;
    const now = performance.now();
    this.#freeAt = Math.max(this.#freeAt, now) + (8 * bytes) / (1000 * bandwidth);
    // A timer cannot wait less than this, so a shorter debt is left for the next caller.
    if (this.#freeAt - now >= 1) await setTimeout(this.#freeAt - now, undefined, { ref: false });
  }
}
