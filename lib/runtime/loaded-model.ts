// From a location to a model that is ready to run. No weight is fetched here.
import { RexError } from '../core/errors.js';
import type { Fields } from '../core/fields.js';
import { Logger } from '../core/logger.js';
import type { CallOptions } from '../core/progress.js';
import type { Settings } from '../core/settings.js';
import { useAddon } from '../engine/setup/set-up.js';
import { HuggingFaceFolder } from '../formats/hugging-face.js';
import { ifPresent, readOptionalFields } from '../formats/json-file.js';
import { readSentenceRecipe, type SentenceRecipe } from '../formats/sentence-transformers.js';
import type { TensorIndex } from '../formats/tensor-index.js';
import { findArchitecture } from '../models/architectures.js';
import type { Model, ModelSource } from '../models/model.js';
import { makePlan } from '../residency/plan.js';
import { Streamer } from '../residency/streamer.js';
import type { StorageContext } from '../storage/folder.js';
import { Traffic } from '../storage/traffic.js';
import { Tokenizer, TOKENIZER_FILE } from './tokenizer.js';

/** What a model is for, with the files that say how to use it so. */
export type Task =
  | { readonly kind: 'decoder'; readonly config: Fields; readonly defaults: Fields }
  | { readonly kind: 'encoder'; readonly recipe: SentenceRecipe };

function chooseDevice({ device }: Settings): string {
  if (device === 'auto' || device === 'cpu') return 'cpu';
  const message = `This version of Rex computes on the CPU only, and cannot use ${device}. Use --device cpu.`;
  throw new RexError('REX_UNSUPPORTED', message);
}

async function readModel(
  folder: HuggingFaceFolder,
  settings: Settings,
  signal: AbortSignal | undefined,
): Promise<{ model: Model; task: Task; tensors: TensorIndex }> {
  const config = await folder.readConfig(signal);
  const architecture = findArchitecture(config);
  const tensors = await folder.indexTensors(signal);
  const dtype = settings.dtype === 'auto' ? 'float32' : settings.dtype;
  const source: ModelSource = { config, dtype, hasTensor: (name) => tensors.has(name) };

  if (architecture.kind === 'encoder') {
    const recipe = await readSentenceRecipe(folder.files, signal);
    return {
      tensors,
      model: architecture.define(source, recipe),
      task: { kind: 'encoder', recipe },
    };
  }
  const defaults = await readOptionalFields(folder.files, 'generation_config.json', signal);
  return {
    tensors,
    model: architecture.define(source),
    task: { kind: 'decoder', config, defaults },
  };
}

export class LoadedModel implements AsyncDisposable {
  #tokenizer: { value: Tokenizer | undefined } | undefined;

  private constructor(
    readonly model: Model,
    readonly task: Task,
    readonly streamer: Streamer,
    readonly storage: StorageContext,
    readonly settings: Settings,
    private readonly folder: HuggingFaceFolder,
  ) {}

  /** Everything that can be wrong with the model is found before libtorch is looked for. */
  static async load(
    location: string,
    settings: Settings,
    options: CallOptions,
  ): Promise<LoadedModel> {
    const device = chooseDevice(settings);
    const logger = new Logger(settings.observability);
    const storage = {
      settings: settings.storage,
      traffic: new Traffic(settings.storage.maxFetchBytes),
      logger,
    };
    const folder = await HuggingFaceFolder.open(location, storage);
    try {
      const { model, task, tensors } = await readModel(folder, settings, options.signal);
      const plan = makePlan(model.graph, tensors, settings);
      logger.debug(
        `Pool layout in bytes: ${JSON.stringify({ ...plan.layout, poolBytes: plan.pinned.end })}`,
      );
      const addon = await useAddon({ ...options, logger, storage: settings.storage });
      options.signal?.throwIfAborted();
      const { enablePrefetch } = settings.scheduler;
      const streamer = new Streamer(plan, { addon, device, storage, enablePrefetch });
      return new LoadedModel(model, task, streamer, storage, settings, folder);
    } catch (error) {
      await folder[Symbol.asyncDispose]();
      throw error;
    }
  }

  /** Fetched on first use, because tensors and token ids need none. */
  async findTokenizer(signal: AbortSignal | undefined): Promise<Tokenizer | undefined> {
    this.#tokenizer ??= { value: await ifPresent(Tokenizer.load(this.folder.files, signal)) };
    return this.#tokenizer.value;
  }

  async requireTokenizer(signal: AbortSignal | undefined): Promise<Tokenizer> {
    const tokenizer = await this.findTokenizer(signal);
    if (tokenizer) return tokenizer;
    const advice =
      'Save the tokenizer beside the model, or give token ids (--ids) in place of text.';
    throw new RexError(
      'REX_NOT_FOUND',
      `${this.folder.files.describe(TOKENIZER_FILE)} does not exist. ${advice}`,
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
    await this.folder[Symbol.asyncDispose]();
  }
}
