import { RexError } from '../core/errors.js';
import { sum } from '../core/numbers.js';
import type { Settings } from '../core/settings.js';
import { formatSize } from '../core/sizes.js';
import { type Chunking, modelBytesOf, type TensorIndex } from '../formats/tensor-index.js';
import type { Graph } from '../graph/graph.js';
import type { Region } from './cache.js';
import { type DiskPlan, keyOf, planDisk } from './disk-plan.js';
import { tilesOfExpert } from './experts.js';
import { type Layout, LayoutChooser, overheadOf } from './layout.js';
import { lower, type Lowered, type Mixture } from './lower.js';
import { bindOperations, type Operation } from './operations.js';
import { choosePinned, type Pinned } from './pinning.js';
import { ALIGNMENT, chunksOf, roomFor, type Tile } from './tiles.js';

/** Everything about a pass that is known before a weight is fetched. Making one needs no libtorch. */
export interface Plan extends Lowered {
  readonly graph: Graph;
  readonly layout: Layout;
  readonly pinned: Pinned;
  readonly chunking: Chunking | undefined;
  readonly mixtures: readonly Mixture[];
  /** Set if nothing is pinned, and a policy fills this with tiles as it goes. */
  readonly tileCache: Region | undefined;
  /** What the shared weights leave. It may be empty. */
  readonly expertCache: Region;
  readonly disk: DiskPlan;
  readonly poolBytes: number;
  readonly modelBytes: number;
  readonly budgetBytes: number;
  /**
   * What a pass of one token fetches once the pool and the disk cache are full, the rows of lookups aside. With experts
   * it is the mean if all are equally popular. With another policy than `optimal`, it is the most.
   */
  readonly bytesPerPass: number;
  /** The same for a pass of so many tokens that it uses every expert. */
  readonly bytesPerLongPass: number;
}

/** The most that may be in memory and on disk together. */
function localShare(modelBytes: number, { maxLocalFractionOfModel }: Settings['cache']): number {
  return maxLocalFractionOfModel === 1
    ? Infinity
    : Math.floor(maxLocalFractionOfModel * modelBytes);
}

function budgetFor(
  modelBytes: number,
  smallest: number,
  cache: Settings['cache'],
  company: string,
): number {
  const { maxMemoryCacheBytes } = cache;
  const shareBytes = localShare(modelBytes, cache);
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
    `A budget of ${formatSize(budget)} is too small for this model${company}. The smallest that works is ` +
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

/** The least budget with which nothing is fetched twice. */
export function residentBudget(graph: Graph, tensors: TensorIndex): number {
  return prepare(graph, tensors).layouts.leastResidentBytes();
}

/** Expert by expert, since those of one are used together. */
function expertTiles(mixtures: readonly Mixture[]): Tile[] {
  return mixtures.flatMap((mixture) =>
    Array.from({ length: mixture.count }, (_, expert) =>
      tilesOfExpert(mixture).map((tile) => mixture.tileOf(tile, expert)),
    ).flat(),
  );
}

/** `draftBytes` of the budget are a draft model's. */
export function makePlan(
  graph: Graph,
  tensors: TensorIndex,
  { cache, scheduler, storage }: Settings,
  draftBytes = 0,
): Plan {
  const { operations, chunking, layouts } = prepare(graph, tensors);
  const modelBytes = modelBytesOf(tensors);
  const budgetBytes = budgetFor(
    modelBytes,
    overheadOf(layouts.smallest()) + draftBytes,
    cache,
    draftBytes > 0 ? ' and its draft' : '',
  );
  const windowTiles = scheduler.enablePrefetch ? scheduler.prefetchWindow : 1;
  const layout = layouts.choose(budgetBytes - draftBytes, {
    windowTiles,
    mostRequests: storage.maxConcurrentFetches,
  });

  const lowered = lower(graph, operations, layout.tileBytes);
  const tiles = lowered.steps.flatMap((step) => step.tiles);
  const mixtures = lowered.steps.flatMap(({ mixture }) => mixture ?? []);
  const expertBytes = sum(mixtures, (mixture) => mixture.count * roomFor(tilesOfExpert(mixture)));
  const start = overheadOf(layout) - layout.stagingBytes;
  const end = budgetBytes - draftBytes - layout.stagingBytes;
  // If everything fits, there is nothing for a policy to decide.
  const isDynamic = cache.policy !== 'optimal' && start + roomFor(new Set(tiles)) > end;
  const diskRoom = Math.min(
    cache.maxDiskCacheBytes ?? Infinity,
    localShare(modelBytes, cache) - budgetBytes,
  );
  const streamed = layout.windowBytes === 0 ? [] : [...new Set(tiles)];
  const routed = cache.diskDir === undefined ? [] : expertTiles(mixtures);
  const disk = planDisk(cache.diskDir === undefined ? [] : [streamed, routed], diskRoom);
  const isOnDisk = (tile: Tile): boolean => disk.bytes > 0 && disk.places.has(keyOf(tile));
  const pinned = choosePinned(lowered.steps, start, isDynamic ? start : end, expertBytes, isOnDisk);
  const sharedEnd = isDynamic ? end : pinned.end;
  const expertCache = { start: sharedEnd, end: Math.min(end, sharedEnd + expertBytes) };

  const cachedShare = expertBytes && (expertCache.end - expertCache.start) / expertBytes;
  const diskShare = routed.filter(isOnDisk).length / Math.max(1, routed.length);
  const missRate =
    (1 - diskShare) * (cache.policy === 'optimal' ? 1 - cachedShare : Math.ceil(1 - cachedShare));
  const sharedCost = fetchCost(tiles.filter((tile) => !pinned.homes.has(tile) && !isOnDisk(tile)));
  const costWith = (experts: 'perToken' | 'count'): number => {
    const cost = sum(mixtures, (mixture) => mixture[experts] * fetchCost(tilesOfExpert(mixture)));
    return sharedCost + Math.round(missRate * cost);
  };
  return {
    ...lowered,
    graph,
    layout,
    pinned,
    chunking,
    mixtures,
    tileCache: isDynamic ? { start, end } : undefined,
    expertCache,
    disk,
    poolBytes: Math.max(expertCache.end, ALIGNMENT),
    modelBytes,
    budgetBytes,
    bytesPerPass: costWith('perToken'),
    bytesPerLongPass: costWith('count'),
  };
}
