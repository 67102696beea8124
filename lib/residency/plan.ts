import { RexError } from '../core/errors.js';
import { sum } from '../core/numbers.js';
import type { Settings } from '../core/settings.js';
import { formatSize } from '../core/sizes.js';
import { type Chunking, modelBytesOf, type TensorIndex } from '../formats/tensor-index.js';
import type { Graph } from '../graph/graph.js';
import { type Layout, LayoutChooser, overheadOf } from './layout.js';
import { lower, type Lowered } from './lower.js';
import { bindOperations, type Operation } from './operations.js';
import { choosePinned, type Pinned } from './pinning.js';
import { ALIGNMENT, chunksOf, type Tile } from './tiles.js';

/** Everything about a pass that is known before a weight is fetched. Making one needs no libtorch. */
export interface Plan extends Lowered {
  readonly graph: Graph;
  readonly layout: Layout;
  readonly pinned: Pinned;
  readonly chunking: Chunking | undefined;
  /** Set if nothing is pinned, and a policy fills the pool from `cacheStart` on. */
  readonly isDynamic: boolean;
  readonly cacheStart: number;
  readonly poolBytes: number;
  readonly modelBytes: number;
  readonly budgetBytes: number;
  /** What each pass after the first fetches, the rows of lookups aside; if dynamic, at most. */
  readonly bytesPerPass: number;
}

function budgetFor(modelBytes: number, smallest: number, cache: Settings['cache']): number {
  const { maxMemoryCacheBytes, maxLocalFractionOfModel: fraction } = cache;
  const shareBytes = fraction === 1 ? Infinity : Math.floor(fraction * modelBytes);
  const budget = Math.min(maxMemoryCacheBytes, shareBytes);
  if (budget >= smallest) return budget;

  const fixes: string[] = [];
  if (maxMemoryCacheBytes < smallest) {
    fixes.push(`--budget (cache.maxMemoryCacheBytes) to ${smallest}`);
  }
  if (shareBytes < smallest) {
    const needed = Math.min(1, Math.ceil((1000 * (smallest + 1)) / modelBytes) / 1000);
    fixes.push(`--max-local-fraction (cache.maxLocalFractionOfModel) to ${needed}`);
  }
  throw new RexError(
    'REX_BUDGET_TOO_SMALL',
    `A budget of ${formatSize(budget)} is too small for this model. The smallest that works is ` +
      `${smallest} bytes (${formatSize(smallest)}): raise ${fixes.join(' and ')}.`,
  );
}

/** What it takes to fetch these tiles once, in order. */
function fetchCost(tiles: readonly Tile[]): number {
  const chunks = new Set(tiles.flatMap(chunksOf));
  return (
    sum(chunks, ({ size }) => size) +
    sum(tiles, ({ tensor, bytes }) => (tensor.file.chunking ? 0 : bytes))
  );
}

function prepare(
  graph: Graph,
  tensors: TensorIndex,
): { operations: Operation[]; chunking: Chunking | undefined; layouts: LayoutChooser } {
  const operations = bindOperations(graph, tensors);
  const chunking = [...tensors.values()][0]?.file.chunking;
  return { operations, chunking, layouts: new LayoutChooser(operations, chunking) };
}

export function smallestBudget(graph: Graph, tensors: TensorIndex): number {
  return overheadOf(prepare(graph, tensors).layouts.smallest());
}

export function makePlan(
  graph: Graph,
  tensors: TensorIndex,
  { cache, scheduler, storage }: Settings,
): Plan {
  const { operations, chunking, layouts } = prepare(graph, tensors);
  const modelBytes = modelBytesOf(tensors);
  const budgetBytes = budgetFor(modelBytes, overheadOf(layouts.smallest()), cache);
  const windowTiles = scheduler.enablePrefetch ? scheduler.prefetchWindow : 1;
  const layout = layouts.choose(budgetBytes, {
    windowTiles,
    mostRequests: storage.maxConcurrentFetches,
  });

  const lowered = lower(graph, operations, layout.tileBytes);
  const [cacheStart, limit] = [
    overheadOf(layout) - layout.stagingBytes,
    budgetBytes - layout.stagingBytes,
  ];
  // If everything fits, there is nothing for a policy to decide.
  const isDynamic = cache.policy !== 'optimal' && layout.windowBytes > 0;
  const pinned = choosePinned(lowered.steps, cacheStart, isDynamic ? cacheStart : limit);
  const streamed = lowered.steps
    .flatMap((step) => step.tiles)
    .filter((tile) => !pinned.homes.has(tile));
  const poolBytes = Math.max(isDynamic ? limit : pinned.end, ALIGNMENT);
  const sizes = {
    modelBytes,
    budgetBytes,
    poolBytes,
    cacheStart,
    bytesPerPass: fetchCost(streamed),
  };
  return { ...lowered, ...sizes, graph, layout, pinned, chunking, isDynamic };
}
