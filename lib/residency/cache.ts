// The policies that decide as a pass goes. They use the room that `optimal` pins once and for all.
import type { Settings } from '../core/settings.js';
import type { Plan } from './plan.js';
import { aligned, type Tile } from './tiles.js';

interface History {
  uses: number;
  /** By the count of all uses so far. */
  lastUse: number;
}

interface Entry {
  readonly tile: Tile;
  readonly home: number;
  leases: number;
}

/** Keeps the tiles that its policy scores highest. One that is leased is never evicted. */
export class TileCache {
  /** In order of place. */
  readonly #entries: Entry[] = [];
  readonly #entryOf = new Map<Tile, Entry>();
  readonly #histories = new Map<Tile, History>();
  readonly #usesPerPass: number;
  #clock = 0;

  constructor(
    private readonly plan: Plan,
    private readonly settings: Settings['cache'],
    private readonly onEvict: (home: number, tile: Tile) => void,
  ) {
    this.#usesPerPass = plan.steps.flatMap((step) => step.tiles).length;
  }

  /** Gives the tile's home, or nothing if it has not earned one and must go through the window. */
  acquire(tile: Tile): number | undefined {
    this.#clock++;
    const entry = this.#entryOf.get(tile) ?? this.#admit(tile);
    this.#histories.set(tile, {
      uses: (this.#histories.get(tile)?.uses ?? 0) + 1,
      lastUse: this.#clock,
    });
    if (entry) entry.leases++;
    return entry?.home;
  }

  release(tile: Tile): void {
    const entry = this.#entryOf.get(tile);
    if (entry) entry.leases--;
  }

  releaseAll(): void {
    for (const entry of this.#entries) entry.leases = 0;
  }

  #score(tile: Tile): number {
    const { policy, weightedAlpha, weightedBeta, weightedGamma } = this.settings;
    const history = this.#histories.get(tile);
    if (!history) return 0;
    if (policy === 'lru') return history.lastUse;
    if (policy === 'lfu') return history.uses;
    // Each from 0 to 1: how lately it was used, how often, and how soon it is due again.
    const passesSince = (this.#clock - history.lastUse) / this.#usesPerPass;
    const frequency = Math.min(1, history.uses / Math.ceil(this.#clock / this.#usesPerPass));
    return (
      weightedAlpha / (1 + passesSince) +
      weightedBeta * frequency +
      weightedGamma * (passesSince % 1)
    );
  }

  /** LRU takes in every tile. The others do so only in place of tiles that score lower. */
  #admit(tile: Tile): Entry | undefined {
    if (tile.bytes === 0 || this.plan.cacheStart + tile.bytes > this.plan.poolBytes) {
      return undefined;
    }
    const worth = this.settings.policy === 'lru' ? Infinity : this.#score(tile);
    for (;;) {
      const entry = this.#place(tile);
      if (entry) return entry;
      let [victim, lowest]: [Entry | undefined, number] = [undefined, worth];
      for (const candidate of this.#entries) {
        const score = candidate.leases === 0 ? this.#score(candidate.tile) : Infinity;
        if (score < lowest) [victim, lowest] = [candidate, score];
      }
      if (!victim) return undefined;
      this.#entries.splice(this.#entries.indexOf(victim), 1);
      this.#entryOf.delete(victim.tile);
      this.onEvict(victim.home, victim.tile);
    }
  }

  /** In the first gap that is large enough. */
  #place(tile: Tile): Entry | undefined {
    let home = this.plan.cacheStart;
    for (let index = 0; index <= this.#entries.length; index++) {
      const next = this.#entries[index];
      if (home + tile.bytes <= (next?.home ?? this.plan.poolBytes)) {
        const entry = { tile, home, leases: 0 };
        this.#entries.splice(index, 0, entry);
        this.#entryOf.set(tile, entry);
        return entry;
      }
      if (next) home = next.home + aligned(next.tile.bytes);
    }
    return undefined;
  }
}
