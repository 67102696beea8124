import { type Command, Option } from 'commander';

import { RexError } from '../../core/errors.js';
import { formatSize } from '../../core/sizes.js';
import type { BenchmarkOptions } from '../../tools/benchmark.js';
import { type ModelFlags, numberIn, withArch, withSettings } from '../flags.js';
import { printJson, printLines, withProgress } from '../terminal.js';

interface BenchmarkFlags extends ModelFlags {
  readonly manifest?: string;
  readonly inferences: number;
  readonly warmup: number;
  readonly input?: string;
  readonly output?: string;
  readonly cacheSizeMb?: number;
  readonly prefetchWindow?: number;
  readonly evictionStrategy?: string;
}

async function run(
  model: string | undefined,
  flags: BenchmarkFlags,
  signal: AbortSignal,
): Promise<void> {
  const { writeFileAtomically } = await import('../../storage/file-store.js');
  const { checkWritable } = await import('../../storage/local-file.js');
  const { benchmark } = await import('../../tools/benchmark.js');
  const { archFrom, settingsFrom } = await import('../settings.js');
  const { readTensors } = await import('../tensor-files.js');
  const { inferences, warmup, input, output, cacheSizeMb, prefetchWindow, evictionStrategy } =
    flags;
  if (model === undefined) {
    throw new RexError('REX_INVALID_ARGUMENT', 'Give the path or URL of a model.');
  }
  if (output !== undefined) await checkWritable(output);

  const cache = { maxMemoryCacheBytes: cacheSizeMb && `${cacheSizeMb}MB` };
  const settings = await settingsFrom(flags, {
    source: 'the flags',
    values: { cache, scheduler: { prefetchWindow, evictionStrategy } },
  });
  const inputs: BenchmarkOptions['inputs'] =
    input === undefined ? undefined : (task) => readTensors(input, task);
  const options = { inferences, warmup, inputs, signal, ...(await archFrom(flags)) };
  const result = await withProgress(settings, (onProgress) =>
    benchmark(model, settings, { ...options, onProgress }),
  );

  if (output !== undefined) {
    await writeFileAtomically(output, [Buffer.from(`${JSON.stringify(result, null, 2)}\n`)]);
  }
  const times = `mean ${result.meanMs.toFixed(1)} ms, p50 ${result.p50Ms.toFixed(1)} ms, p95 ${result.p95Ms.toFixed(1)} ms`;
  const subject =
    result.measured === 'transfer'
      ? 'transfers of weights that have no graph to run'
      : 'forward passes';
  if (flags.json) printJson(result);
  else {
    printLines([
      `${inferences} ${subject}: ${times}; ${formatSize(result.bytesPerInference)} fetched each.`,
    ]);
  }
}

export function addBenchmark(program: Command, signal: AbortSignal): void {
  const command = program
    .command('benchmark')
    .description('time forward passes')
    .argument('[model]', 'path or URL of a model')
    .option('-m, --manifest <model>', 'the same, as a flag')
    .option('-n, --inferences <count>', 'passes to time', numberIn(1, Infinity, true), 5)
    .option('--warmup <count>', 'passes before those', numberIn(0, Infinity, true), 1)
    .option('--input <file>', 'the inputs (default: one token, or zeros)')
    .option('-o, --output <file>', 'also write the result as JSON')
    .option('--cache-size-mb <count>', 'the budget, in MB', numberIn(0))
    .option('--prefetch-window <count>', 'tiles to fetch ahead', numberIn(1, Infinity, true))
    .addOption(new Option('--eviction-strategy <name>').hideHelp());
  withSettings(withArch(command)).action((model: string | undefined, flags: BenchmarkFlags) =>
    run(model ?? flags.manifest, flags, signal),
  );
}
