// From a location to a model that is ready to run. No weight is fetched here.
import { RexError } from '../core/errors.js';
import type { CallOptions } from '../core/progress.js';
import type { Settings } from '../core/settings.js';
import { Tracer } from '../core/trace.js';
import { useAddon } from '../engine/setup/set-up.js';
import type { Checkpoint } from '../formats/checkpoint.js';
import { ifPresent } from '../formats/json-file.js';
import { openCheckpoint } from '../formats/open-checkpoint.js';
import type { Model } from '../models/model.js';
import { makePlan } from '../residency/plan.js';
import { Streamer } from '../residency/streamer.js';
import { createStorageContext } from '../storage/context.js';
import { writeFileAtomically } from '../storage/file-store.js';
import type { StorageContext } from '../storage/folder.js';
import { checkWritable } from '../storage/local-file.js';
import { type ArchOptions, findTask, noComputation, type Task } from './task.js';
import { Tokenizer, TOKENIZER_FILE } from './tokenizer.js';

function chooseDevice({ device }: Settings): string {
  if (device === 'auto' || device === 'cpu') return 'cpu';
  const message = `This version of Rex computes on the CPU only, and cannot use ${device}. Use --device cpu.`;
  throw new RexError('REX_UNSUPPORTED', message);
}

function tracePath({
  observability: { enableTracing, traceExportPath },
}: Settings): string | undefined {
  return enableTracing === false
    ? undefined
    : (traceExportPath ?? (enableTracing && 'rex-trace.json'));
}

export class LoadedModel implements AsyncDisposable {
  #tokenizer: { value: Tokenizer | undefined } | undefined;

  private constructor(
    readonly task: Task,
    readonly streamer: Streamer,
    readonly storage: StorageContext,
    readonly settings: Settings,
    private readonly checkpoint: Checkpoint,
  ) {}

  /** Everything that can be wrong with the model is found before libtorch is looked for. */
  static async load(
    location: string,
    settings: Settings,
    options: CallOptions & ArchOptions,
  ): Promise<LoadedModel> {
    const device = chooseDevice(settings);
    const trace = tracePath(settings);
    if (trace !== undefined) await checkWritable(trace);
    const storage = {
      ...createStorageContext(settings),
      tracer: trace === undefined ? undefined : new Tracer(),
    };
    const { logger } = storage;
    const checkpoint = await openCheckpoint(location, storage, options.signal);
    try {
      const task = await findTask(checkpoint, settings, options);
      if (!task) throw noComputation(checkpoint);
      const plan = makePlan(task.model.graph, checkpoint.tensors, settings);
      if (task.kind === 'tensors') for (const note of task.model.notes ?? []) logger.info(note);
      logger.debug(
        `Pool layout in bytes: ${JSON.stringify({ ...plan.layout, poolBytes: plan.poolBytes })}`,
      );
      const addon = await useAddon({ ...options, logger, storage: settings.storage });
      options.signal?.throwIfAborted();
      const streamer = new Streamer(plan, { addon, device, storage, settings });
      return new LoadedModel(task, streamer, storage, settings, checkpoint);
    } catch (error) {
      await checkpoint[Symbol.asyncDispose]();
      throw error;
    }
  }

  /** The language model, for the calls that have made sure that there is one. */
  get model(): Model {
    if (this.task.kind === 'tensors') throw new Error('Internal error: not a language model.');
    return this.task.model;
  }

  /** Fetched on first use, because tensors and token ids need none. */
  async findTokenizer(signal: AbortSignal | undefined): Promise<Tokenizer | undefined> {
    this.#tokenizer ??= { value: await ifPresent(Tokenizer.load(this.checkpoint.files, signal)) };
    return this.#tokenizer.value;
  }

  async requireTokenizer(signal: AbortSignal | undefined): Promise<Tokenizer> {
    const tokenizer = await this.findTokenizer(signal);
    if (tokenizer) return tokenizer;
    const advice =
      'Save the tokenizer beside the model, or give token ids (--ids) in place of text.';
    throw new RexError(
      'REX_NOT_FOUND',
      `${this.checkpoint.files.describe(TOKENIZER_FILE)} does not exist. ${advice}`,
    );
  }

  /** How many tokens one pass may take, when each attends to `context` of them. */
  tokensPerPass(context: number): number {
    return Math.max(
      1,
      Math.floor(this.settings.scheduler.maxActivationBytes / this.model.activationBytes(context)),
    );
  }

  checkLength(tokens: number, limit = this.model.contextLength): void {
    if (tokens <= limit) return;
    const message = `The input has ${tokens} tokens, but the model's context of ${this.model.contextLength} leaves room for ${limit}. Shorten it.`;
    throw new RexError('REX_CONTEXT_EXCEEDED', message);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.streamer[Symbol.asyncDispose]();
    await this.checkpoint[Symbol.asyncDispose]();
    const [path, trace] = [tracePath(this.settings), this.storage.tracer?.toChromeTrace()];
    if (path !== undefined && trace !== undefined) {
      await writeFileAtomically(path, [Buffer.from(trace)]);
    }
  }
}
