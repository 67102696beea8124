// Divides the budget: [ scratch | lookups | window | pinned ].
import { clamp, largest, sum } from '../core/numbers.js';
import { KiB, MiB } from '../core/sizes.js';
import { byteSize } from '../core/tensor.js';
import type { BoundWeight, Operation } from './operations.js';
import { aligned, ALIGNMENT, cutIntoTiles, rowBytes } from './tiles.js';

export interface Layout {
  readonly tileBytes: number;
  /** For weights converted to the dtype that is computed in. */
  readonly scratchBytes: number;
  /** For the rows of embedding tables. */
  readonly lookupBytes: number;
  /** Streamed tiles pass through here. Zero if everything is pinned. */
  readonly windowBytes: number;
}

const MOST_TILE_BYTES = 4 * MiB;
const MOST_LOOKUP_BYTES = MiB;
// Below this, a request costs more than its bytes do, even on loopback.
const EFFICIENT_TILE_BYTES = 256 * KiB;
// Every byte of the window is a byte that is not pinned, and so is fetched on every pass.
const WINDOW_SHARE_OF_FLOOR = 0.04;
const COMFORTABLE_WINDOW_BYTES = 8 * MiB;
// 4 Gbit/s for a quarter of a second.
const MOST_WINDOW_BYTES = 128 * MiB;

export function overheadOf({ scratchBytes, lookupBytes, windowBytes }: Layout): number {
  return scratchBytes + lookupBytes + windowBytes;
}

function convertedBytes({ tensor, dtype }: BoundWeight): number {
  return tensor.dtype === dtype ? 0 : aligned(byteSize(dtype, tensor.shape));
}

export class LayoutChooser {
  readonly #matrices: BoundWeight[];
  readonly #tables: BoundWeight[];
  readonly #groups: BoundWeight[][];

  constructor(operations: readonly Operation[]) {
    this.#matrices = operations.filter((operation) => operation.kind === 'linear');
    this.#tables = operations.filter((operation) => operation.kind === 'lookup');
    this.#groups = operations.flatMap((operation) =>
      operation.kind === 'whole' ? [operation.weights] : [],
    );
  }

  /** Every budget from its overhead upwards works. */
  smallest(): Layout {
    const widestRow = largest(this.#matrices, ({ tensor }) => rowBytes(tensor));
    // Smaller tiles would run too, but at thousands of requests a token.
    const practical = Math.min(this.#passBytes(MOST_TILE_BYTES) / 128, MiB);
    return this.#withTiles(aligned(Math.max(widestRow, practical, 1)));
  }

  /** `windowTiles` is the user's choice, if there is one; the budget still comes first. */
  choose(budget: number, windowTiles: number | 'auto'): Layout {
    const smallest = this.smallest();
    const resident = {
      ...this.#withTiles(Math.max(MOST_TILE_BYTES, smallest.tileBytes)),
      windowBytes: 0,
    };
    const passBytes = this.#passBytes(resident.tileBytes);
    if (overheadOf(resident) + passBytes <= budget) return resident;

    const wanted = Math.max(
      WINDOW_SHARE_OF_FLOOR * (passBytes - budget),
      Math.min(budget / 4, COMFORTABLE_WINDOW_BYTES),
    );
    const window = Math.min(wanted, MOST_WINDOW_BYTES, budget / 2);
    const tileBytes = clamp(
      aligned(Math.max(window / 8, Math.min(window / 4, EFFICIENT_TILE_BYTES))),
      smallest.tileBytes,
      MOST_TILE_BYTES,
    );
    const windowBytes = windowTiles === 'auto' ? window : windowTiles * tileBytes;
    const layout = this.#withTiles(tileBytes);
    const base = overheadOf(layout) <= budget ? layout : smallest;
    const room = budget - base.scratchBytes - base.lookupBytes;
    const fitted = Math.floor(clamp(windowBytes, base.windowBytes, room) / ALIGNMENT) * ALIGNMENT;
    return { ...base, windowBytes: fitted };
  }

  #withTiles(tileBytes: number): Layout {
    // The kernel widens a tile to float32 in blocks, which need to hold one row at least.
    const widened = largest(this.#matrices, ({ tensor }) => {
      const growth = byteSize('float32', tensor.shape) / tensor.bytes;
      const block = clamp(
        growth * Math.min(tileBytes, tensor.bytes),
        growth * rowBytes(tensor),
        2 * MOST_TILE_BYTES,
      );
      return tensor.dtype === 'float32' ? 0 : aligned(block);
    });
    const largestGroup = largest(this.#groups, (group) =>
      sum(group, ({ tensor }) => aligned(tensor.bytes)),
    );
    return {
      tileBytes,
      scratchBytes: Math.max(
        widened,
        largest(this.#groups, (group) => sum(group, convertedBytes)),
      ),
      lookupBytes: largest(this.#tables, ({ tensor }) =>
        aligned(clamp(Math.min(tileBytes, tensor.bytes), rowBytes(tensor), MOST_LOOKUP_BYTES)),
      ),
      // One tile to compute with while the next arrives.
      windowBytes: Math.max(2 * tileBytes, largestGroup),
    };
  }

  /** The room that all the weights of a pass would take, lookups aside. */
  #passBytes(tileBytes: number): number {
    const matrices = new Set(this.#matrices.map(({ tensor }) => tensor));
    const wholes = new Set(this.#groups.flat().map(({ tensor }) => tensor));
    const tiles = [...matrices].flatMap((tensor) =>
      cutIntoTiles(tensor, Math.max(tileBytes, rowBytes(tensor))),
    );
    return sum([...tiles, ...wholes], ({ bytes }) => aligned(bytes));
  }
}
