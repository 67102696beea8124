// What a real link's buffers would make up for: a timer that fires late, or a short pause.
const SLACK_MS = 5;

/** One speed limit that any number of transfers share, in the order in which they ask. */
export class Bottleneck {
  #freeAt = -Infinity;

  constructor(readonly bytesPerSecond: number) {}

  /** How long from now it takes until these bytes too have gone through. */
  delayFor(bytes: number): number {
    const now = performance.now();
    this.#freeAt = Math.max(this.#freeAt, now - SLACK_MS) + (1000 * bytes) / this.bytesPerSecond;
    // A timer cannot wait less than this, so a shorter debt is left for the next caller.
    return this.#freeAt - now >= 1 ? this.#freeAt - now : 0;
  }
}
