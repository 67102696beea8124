// Divides the budget. The pool is [ scratch | lookups | window | pinned ]; the chunks of a converted
// model are checked and decoded in a staging area beside it.
import { workbenchBytes } from '../codecs/workbench.js';
import { clamp, largest, sum } from '../core/numbers.js';
import { KiB, MiB } from '../core/sizes.js';
import { byteSize } from '../core/tensor.js';
import type { Chunking } from '../formats/tensor-index.js';
import type { BoundWeight, Operation, TiledOperation } from './operations.js';
import { aligned, ALIGNMENT, cutIntoTiles, rowBytes } from './tiles.js';

export interface Layout {
  readonly tileBytes: number;
  /** For weights converted to the dtype that is computed in. */
  readonly scratchBytes: number;
  /** For the rows of embedding tables. */
  readonly lookupBytes: number;
  /** Streamed tiles pass through here. Zero if everything is pinned. */
  readonly windowBytes: number;
  readonly chunkSlots: number;
  readonly stagingBytes: number;
}

export interface Wishes {
  /** The user's choice, if there is one; the budget still comes first. */
  readonly windowTiles: number | 'auto';
  readonly mostRequests: number;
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

export function overheadOf({
  scratchBytes,
  lookupBytes,
  windowBytes,
  stagingBytes,
}: Layout): number {
  return scratchBytes + lookupBytes + windowBytes + stagingBytes;
}

function convertedBytes({ tensor, dtype }: BoundWeight): number {
  return tensor.dtype === dtype ? 0 : aligned(byteSize(dtype, tensor.shape));
}

function scratchFor({ tensor, dtype, widensItself }: TiledOperation, tileBytes: number): number {
  const wanted = widensItself && dtype !== 'float64' ? 'float32' : dtype;
  const growth = byteSize(wanted, []) / byteSize(tensor.dtype, []);
  const tile = Math.min(tileBytes, tensor.bytes);
  const block = widensItself ? clamp(tile, rowBytes(tensor), MOST_TILE_BYTES) : tile;
  return tensor.dtype === wanted ? 0 : aligned(growth * block);
}

export class LayoutChooser {
  readonly #tiled: TiledOperation[];
  readonly #tables: BoundWeight[];
  readonly #groups: BoundWeight[][];

  constructor(
    operations: readonly Operation[],
    private readonly chunking: Chunking | undefined,
  ) {
    this.#tiled = operations.filter((operation) => operation.kind === 'tiled');
    this.#tables = operations.filter((operation) => operation.kind === 'lookup');
    this.#groups = operations.flatMap((operation) =>
      operation.kind === 'whole' ? [operation.weights] : [],
    );
  }

  /** Every budget from its overhead upwards works. */
  smallest(): Layout {
    const widestRow = largest(this.#tiled, ({ tensor }) => rowBytes(tensor));
    // Smaller tiles would run too, but at thousands of requests a token.
    const practical = Math.min(this.#passBytes(MOST_TILE_BYTES) / 128, MiB);
    return this.#with(aligned(Math.max(widestRow, practical, 1)), 1);
  }

  choose(budget: number, { windowTiles, mostRequests }: Wishes): Layout {
    const smallest = this.smallest();
    const resident = {
      ...this.#with(Math.max(MOST_TILE_BYTES, smallest.tileBytes), Math.min(4, mostRequests)),
      windowBytes: 0,
    };
    const passBytes = this.#passBytes(resident.tileBytes);
    if (overheadOf(resident) + passBytes <= budget) return resident;

    const wanted = Math.max(
      WINDOW_SHARE_OF_FLOOR * (passBytes - budget),
      Math.min(budget / 4, COMFORTABLE_WINDOW_BYTES),
    );
    // A chunk on its way takes room in the staging area as well as in the window.
    const window = Math.min(wanted, MOST_WINDOW_BYTES, budget / 2) / (this.chunking ? 2 : 1);
    const tileBytes = clamp(
      aligned(Math.max(window / 8, Math.min(window / 4, EFFICIENT_TILE_BYTES))),
      smallest.tileBytes,
      MOST_TILE_BYTES,
    );
    const windowBytes = windowTiles === 'auto' ? window : windowTiles * tileBytes;
    const slots = Math.min(
      mostRequests,
      Math.max(2, Math.floor(windowBytes / (this.chunking?.slotBytes ?? Infinity))),
    );
    const base =
      [slots, Math.min(2, slots), 1]
        .map((count) => this.#with(tileBytes, count))
        .find((layout) => overheadOf(layout) <= budget) ?? smallest;
    const room = budget - overheadOf(base) + base.windowBytes;
    const fitted = Math.floor(clamp(windowBytes, base.windowBytes, room) / ALIGNMENT) * ALIGNMENT;
    return { ...base, windowBytes: fitted };
  }

  #with(tileBytes: number, slots: number): Layout {
    const largestGroup = largest(this.#groups, (group) =>
      sum(group, ({ tensor }) => aligned(tensor.bytes)),
    );
    return {
      tileBytes,
      scratchBytes: Math.max(
        largest(this.#tiled, (operation) => scratchFor(operation, tileBytes)),
        largest(this.#groups, (group) => sum(group, convertedBytes)),
      ),
      lookupBytes: largest(this.#tables, ({ tensor }) =>
        aligned(clamp(Math.min(tileBytes, tensor.bytes), rowBytes(tensor), MOST_LOOKUP_BYTES)),
      ),
      // One tile to compute with while the next arrives.
      windowBytes: Math.max(2 * tileBytes, largestGroup),
      chunkSlots: this.chunking ? slots : 0,
      stagingBytes: this.chunking ? workbenchBytes({ ...this.chunking, slots }) : 0,
    };
  }

  /** The room that all the weights of a pass would take, lookups aside. */
  #passBytes(tileBytes: number): number {
    const tiled = new Set(this.#tiled.map(({ tensor }) => tensor));
    const wholes = new Set(this.#groups.flat().map(({ tensor }) => tensor));
    const tiles = [...tiled].flatMap((tensor) =>
      cutIntoTiles(tensor, Math.max(tileBytes, rowBytes(tensor))),
    );
    return sum([...tiles, ...wholes], ({ bytes }) => aligned(bytes));
  }
}
