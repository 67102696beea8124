// Times forward passes. For weights alone it times their transfer, which is all that can be run.
import { mapLimited } from '../core/async.js';
import { codeOf, defined, RexError } from '../core/errors.js';
import { sum } from '../core/numbers.js';
import type { CallOptions } from '../core/progress.js';
import type { Settings } from '../core/settings.js';
import { byteSize, int64Tensor, type Tensor, tensorOver } from '../core/tensor.js';
import { openCheckpoint } from '../formats/open-checkpoint.js';
import { Runtime } from '../runtime/runtime.js';
import type { ArchOptions, Task } from '../runtime/task.js';
import { createStorageContext } from '../storage/context.js';

export interface BenchmarkOptions extends CallOptions, ArchOptions {
  readonly warmup: number;
  readonly inferences: number;
  readonly inputs?: ((task: Task) => Promise<Record<string, Tensor>>) | undefined;
}

export interface Benchmark {
  /** `transfer`: every chunk is fetched, checked and decoded, and nothing is computed. */
  readonly measured: 'forward pass' | 'transfer';
  readonly timesMs: number[];
  readonly meanMs: number;
  readonly p50Ms: number;
  readonly p95Ms: number;
  readonly bytesPerInference: number;
}

/** `run` gives the bytes that it fetched. */
async function time(
  measured: Benchmark['measured'],
  { warmup, inferences }: BenchmarkOptions,
  run: () => Promise<number>,
): Promise<Benchmark> {
  for (let round = 0; round < warmup; round++) await run();
  const timesMs: number[] = [];
  let bytes = 0;
  while (timesMs.length < inferences) {
    const start = performance.now();
    bytes += await run();
    timesMs.push(performance.now() - start);
  }
  const sorted = timesMs.toSorted((a, b) => a - b);
  const percentile = (share: number): number => defined(sorted[Math.ceil(share * inferences) - 1]);
  const meanMs = sum(timesMs, (ms) => ms) / inferences;
  return {
    measured,
    timesMs,
    meanMs,
    p50Ms: percentile(0.5),
    p95Ms: percentile(0.95),
    bytesPerInference: bytes / inferences,
  };
}

/** One token, or zeros of a shape that the model is known to take. */
function exampleInputs(task: Task): Record<string, Tensor> {
  if (task.kind !== 'tensors') return { input_ids: int64Tensor([0], [1, 1]) };
  const examples = task.model.exampleInputs;
  if (!examples) {
    throw new RexError(
      'REX_INVALID_ARGUMENT',
      "The shape of this model's input is not known. Pass --input FILE.",
    );
  }
  const zeros = Object.entries(examples).map(
    ([name, { dtype, shape }]) =>
      [name, tensorOver(dtype, shape, new ArrayBuffer(byteSize(dtype, shape)))] as const,
  );
  return Object.fromEntries(zeros);
}

async function timeTransfer(
  location: string,
  settings: Settings,
  options: BenchmarkOptions,
  refusal: unknown,
): Promise<Benchmark> {
  const context = createStorageContext(settings);
  const { traffic } = context;
  return time('transfer', options, async () => {
    // Opened anew each time, so that no chunk is left over from the last round.
    await using checkpoint = await openCheckpoint(location, context, options.signal);
    const { manifest } = checkpoint;
    if (!manifest) throw refusal;
    const before = traffic.bytesFetched;
    await mapLimited(manifest.chunks, settings.storage.maxConcurrentFetches, (chunk) =>
      manifest.check(chunk, options.signal),
    );
    return traffic.bytesFetched - before;
  });
}

export async function benchmark(
  location: string,
  settings: Settings,
  options: BenchmarkOptions,
): Promise<Benchmark> {
  let loaded: Runtime;
  try {
    loaded = await Runtime.open(location, settings, options);
  } catch (error) {
    if (codeOf(error) !== 'REX_NO_GRAPH') throw error;
    return timeTransfer(location, settings, options, error);
  }
  await using runtime = loaded;
  const inputs = (await options.inputs?.(runtime.task)) ?? exampleInputs(runtime.task);
  return await time(
    'forward pass',
    options,
    async () => (await runtime.run(inputs, options)).metrics.bytesFetched,
  );
}
