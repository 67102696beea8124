import { abortable, Deferred } from '../core/async.js';

interface Claim {
  readonly bytes: number;
  readonly granted: Deferred;
}

/**
 * The limit on KV caches. A call is promised all that it may need before it starts, so none is ever
 * stopped halfway. The others wait in order of arrival. One that needs more than the limit runs alone.
 */
export class KvRoom {
  taken = 0;
  readonly #queue = new Set<Claim>();

  constructor(private readonly limit: number) {}

  get waiting(): number {
    return this.#queue.size;
  }

  /** What `whileWaiting` gives is disposed of when the wait ends. */
  async take(
    bytes: number,
    signal: AbortSignal | undefined,
    whileWaiting: () => Disposable,
  ): Promise<Disposable> {
    const claim = { bytes, granted: new Deferred() };
    const release = (): void => {
      if (!this.#queue.delete(claim)) this.taken -= bytes;
      this.#admit();
    };
    this.#queue.add(claim);
    this.#admit();
    try {
      using _aside = this.#queue.has(claim) ? whileWaiting() : undefined;
      await abortable(claim.granted.promise, signal);
    } catch (error) {
      release();
      throw error;
    }
    return { [Symbol.dispose]: release };
  }

  #admit(): void {
    for (const claim of this.#queue) {
      if (this.taken > 0 && this.taken + claim.bytes > this.limit) return;
      this.#queue.delete(claim);
      this.taken += claim.bytes;
      claim.granted.resolve();
    }
  }
}
