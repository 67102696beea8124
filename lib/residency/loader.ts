import type { Engine } from '../engine/engine.js';
import type { Fetcher, Priority } from './fetcher.js';
import type { Tile } from './tiles.js';

/** Puts tiles into the pool, and remembers which pinned ones are there already. */
export class TileLoader {
  /** The most bytes that have been in homes at once. */
  peakPinnedBytes = 0;
  #pinnedBytes = 0;
  /** By place in the pool. */
  readonly #pinned = new Map<number, Promise<void> | 'loaded'>();

  constructor(
    private readonly engine: Engine,
    private readonly fetcher: Fetcher,
  ) {}

  load({ tensor, offset, bytes }: Tile, place: number, priority: Priority): Promise<void> {
    const targets = this.engine.poolBytes(place, bytes);
    return this.fetcher.read({ file: tensor.file, offset, targets }, priority);
  }

  /** Whether a pinned tile is in its home, or on its way there. */
  has(home: number): boolean {
    return this.#pinned.has(home);
  }

  /** Its home is about to be another tile's. */
  forget(home: number, tile: Tile): void {
    if (this.#pinned.delete(home)) this.#pinnedBytes -= tile.bytes;
  }

  /** Loads a pinned tile the first time only. Gives nothing to wait for if it is there. */
  loadOnce(tile: Tile, home: number, priority: Priority): Promise<void> | undefined {
    const known = this.#pinned.get(home);
    if (known) return known === 'loaded' ? undefined : known;
    const loading = this.load(tile, home, priority).then(
      () => {
        this.#pinned.set(home, 'loaded');
        this.peakPinnedBytes = Math.max(this.peakPinnedBytes, (this.#pinnedBytes += tile.bytes));
      },
      (error: unknown) => {
        this.#pinned.delete(home);
        throw error;
      },
    );
    this.#pinned.set(home, loading);
    return loading;
  }
}
