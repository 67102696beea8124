// Running one call on many files: how many at once, and showing how far it has come.
import { availableParallelism } from 'node:os';

import { mapAsTheyEnd } from '../../core/async.js';
import { isCount } from '../../core/numbers.js';
import { barOf } from '../../core/progress.js';
import { guardedEach, invalid } from '../errors.js';
import type { BulkOptions, Many } from './types.js';

export interface Pace extends BulkOptions {
  readonly numThreads?: number | undefined;
  readonly blockSize?: number | undefined;
}

const REDRAW_MS = { terminal: 100, log: 10_000 };

export function isMany<T>(value: T | Many<T>): value is Many<T> {
  return typeof value === 'object' && value !== null && (Symbol.iterator in value || Symbol.asyncIterator in value);
}

export class Meter implements Disposable {
  #drawnAt = performance.now();

  constructor(
    private readonly label: string,
    private readonly progress: BulkOptions['progress'],
    private readonly total: number | undefined,
    private done = 0,
  ) {}

  count(files = 1): void {
    this.done += files;
    if (typeof this.progress === 'function') this.progress(this.done, this.total);
    else if (performance.now() - this.#drawnAt > REDRAW_MS[process.stderr.isTTY ? 'terminal' : 'log']) {
      this.#draw(process.stderr.isTTY ? '\r' : '\n');
    }
  }

  [Symbol.dispose](): void {
    this.#draw('\n');
  }

  #draw(ending: string): void {
    const { label, progress, done, total } = this;
    if (!progress || typeof progress === 'function') return;
    this.#drawnAt = performance.now();
    const count = total === undefined ? done : `${barOf(done, total)} of ${total}`;
    process.stderr.write(`${progress === true ? label : progress}: ${count} files${ending}`);
  }
}

function concurrencyOf({ numThreads = 20, parallel = 1, blockSize = Infinity }: Pace): number {
  if (!isCount(numThreads) || !isCount(parallel) || !(blockSize >= 1)) {
    throw invalid('numThreads and parallel must be whole numbers, and blockSize above 0.');
  }
  return Math.min(Math.max(1, numThreads) * (parallel || availableParallelism()), blockSize);
}

/** Gives results as they come. After a failure it starts no more, and waits for those under way. */
export async function* inBulk<Item, Result>(
  label: string,
  items: Many<Item>,
  pace: Pace,
  work: (item: Item, index: number) => Promise<Result>,
): AsyncGenerator<Result, void> {
  using meter = new Meter(label, pace.progress, pace.total ?? (Array.isArray(items) ? items.length : undefined));
  const results = mapAsTheyEnd(items, concurrencyOf(pace), (item, index) => {
    pace.signal?.throwIfAborted();
    return work(item, index);
  });
  for await (const result of guardedEach(results)) {
    meter.count();
    yield result;
  }
}

/** The same, with all the results, in the order of the items. */
export async function inOrder<Item, Result>(
  label: string,
  items: Many<Item>,
  pace: Pace,
  work: (item: Item) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = [];
  const placed = async (item: Item, index: number): Promise<[number, Result]> => [index, await work(item)];
  for await (const [index, result] of inBulk(label, items, pace, placed)) results[index] = result;
  return results;
}
