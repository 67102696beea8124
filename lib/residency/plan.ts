import { RexError } from '../core/errors.js';
import { sum } from '../core/numbers.js';
import type { Settings } from '../core/settings.js';
import { formatSize } from '../core/sizes.js';
import type { TensorIndex } from '../formats/tensor-index.js';
import type { Graph } from '../graph/graph.js';
import { type Layout, LayoutChooser, overheadOf } from './layout.js';
import { lower, type Lowered } from './lower.js';
import { bindOperations } from './operations.js';
import { choosePinned, type Pinned } from './pinning.js';

/** Everything about a pass that is known before a weight is fetched. Making one needs no libtorch. */
export interface Plan extends Lowered {
  readonly graph: Graph;
  readonly layout: Layout;
  readonly pinned: Pinned;
  readonly modelBytes: number;
  readonly budgetBytes: number;
  /** What each pass after the first fetches, the rows of lookups aside. */
  readonly bytesPerPass: number;
}

function budgetFor(modelBytes: number, smallest: number, cache: Settings['cache']): number {
  const { maxMemoryCacheBytes, maxLocalFractionOfModel: fraction } = cache;
  const shareBytes = fraction === 1 ? Infinity : Math.floor(fraction * modelBytes);
  const budget = Math.min(maxMemoryCacheBytes, shareBytes);
  if (budget >= smallest) return budget;

  const fixes: string[] = [];
  if (maxMemoryCacheBytes < smallest)
    fixes.push(`--budget (cache.maxMemoryCacheBytes) to ${smallest}`);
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

export function makePlan(
  graph: Graph,
  tensors: TensorIndex,
  { cache, scheduler }: Pick<Settings, 'cache' | 'scheduler'>,
): Plan {
  const operations = bindOperations(graph, tensors);
  const layouts = new LayoutChooser(operations);
  const modelBytes = sum(tensors.values(), ({ bytes }) => bytes);
  const budgetBytes = budgetFor(modelBytes, overheadOf(layouts.smallest()), cache);
  const layout = layouts.choose(
    budgetBytes,
    scheduler.enablePrefetch ? scheduler.prefetchWindow : 1,
  );

  const lowered = lower(graph, operations, layout.tileBytes);
  const pinned = choosePinned(lowered.steps, overheadOf(layout), budgetBytes);
  const streamed = lowered.steps
    .flatMap((step) => step.tiles)
    .filter((tile) => !pinned.homes.has(tile));
  const bytesPerPass = sum(streamed, ({ bytes }) => bytes);
  return { ...lowered, graph, layout, pinned, modelBytes, budgetBytes, bytesPerPass };
}
