// A folder as transformers saves it, read in place.
import { mapLimited } from '../core/async.js';
import { codeOf, defined, messageOf, RexError } from '../core/errors.js';
import type { Fields } from '../core/fields.js';
import { quote } from '../core/text.js';
import type { Folder, StorageContext } from '../storage/folder.js';
import { openLocation } from '../storage/location.js';
import { ifPresent, readFields } from './json-file.js';
import { indexSafetensors } from './safetensors.js';
import type { StoredTensor, TensorIndex } from './tensor-index.js';

const CONFIG = 'config.json';
const SINGLE_FILE = 'model.safetensors';
const SHARD_INDEX = 'model.safetensors.index.json';
const OTHER_FORMATS = /\.(gguf|pt2?|pth|bin|ckpt|onnx|h5|npz|msgpack)$/i;

function isWeightsFile(name: string): boolean {
  return /\.safetensors(\.index\.json)?$/i.test(name);
}

function isModelFile(name: string): boolean {
  return name === CONFIG || isWeightsFile(name) || OTHER_FORMATS.test(name);
}

export class HuggingFaceFolder implements AsyncDisposable {
  private constructor(
    /** Holds the config and the tokenizer. */
    readonly files: Folder,
    private readonly weights: Folder,
    private readonly weightsFile: string | undefined,
    private readonly context: StorageContext,
  ) {}

  /** `location` is the folder, or its config, weights or shard index. */
  static async open(location: string, context: StorageContext): Promise<HuggingFaceFolder> {
    const { folder, fileName } = await openLocation(location, isModelFile, context);
    if (fileName !== undefined && OTHER_FORMATS.test(fileName)) {
      const advice = `Give a Hugging Face folder: ${CONFIG} beside .safetensors weights.`;
      throw new RexError(
        'REX_UNSUPPORTED',
        `Rex cannot read ${folder.describe(fileName)}. ${advice}`,
      );
    }
    const { baseUrl } = context.settings;
    const weights =
      baseUrl === undefined ? folder : (await openLocation(baseUrl, () => false, context)).folder;
    return new HuggingFaceFolder(
      folder,
      weights,
      fileName === CONFIG ? undefined : fileName,
      context,
    );
  }

  async readConfig(signal?: AbortSignal): Promise<Fields> {
    try {
      return await readFields(this.files, CONFIG, signal);
    } catch (error) {
      if (codeOf(error) !== 'REX_NOT_FOUND') throw error;
      const advice = `A model is a folder that holds ${CONFIG} and .safetensors weights.`;
      throw new RexError('REX_NOT_FOUND', `${messageOf(error)} ${advice}`, { cause: error });
    }
  }

  /** Reads headers only. As in transformers, a single file wins over a shard index beside it. */
  async indexTensors(signal?: AbortSignal): Promise<TensorIndex> {
    const { weights, weightsFile } = this;
    if (weightsFile?.endsWith('.json')) {
      return this.#indexShards(await readFields(weights, weightsFile, signal), signal);
    }
    if (weightsFile !== undefined) return this.#indexFile(weightsFile, signal);

    const single = await ifPresent(this.#indexFile(SINGLE_FILE, signal));
    if (single) return single;
    const shardIndex = await ifPresent(readFields(weights, SHARD_INDEX, signal));
    if (shardIndex) return this.#indexShards(shardIndex, signal);
    throw new RexError(
      'REX_NOT_FOUND',
      `${weights.describe()} has neither ${SINGLE_FILE} nor ${SHARD_INDEX}. ` +
        "Save the weights with transformers' save_pretrained().",
    );
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const folder of new Set([this.files, this.weights])) await folder[Symbol.asyncDispose]();
  }

  async #indexFile(key: string, signal?: AbortSignal): Promise<TensorIndex> {
    return indexSafetensors(await this.weights.open(key, signal), signal);
  }

  /** The index decides which shard owns a tensor; a copy in another shard is ignored. */
  async #indexShards(shardIndex: Fields, signal?: AbortSignal): Promise<TensorIndex> {
    if (!shardIndex.has('weight_map')) throw shardIndex.invalid('weight_map', 'an object');
    const owners = shardIndex.object('weight_map');
    const keys = [...new Set(owners.keys().map((name) => owners.string(name)))];
    const shards = new Map(
      await mapLimited(keys, this.context.settings.maxConcurrentFetches, async (key) => {
        return [key, await this.#indexFile(key, signal)] as const;
      }),
    );
    const tensors = new Map<string, StoredTensor>();
    for (const name of owners.keys()) {
      const key = owners.string(name);
      const tensor = defined(shards.get(key)).get(name);
      if (!tensor) {
        const problem = `is missing from ${this.weights.describe(key)}, where the shard index puts it`;
        throw new RexError(
          'REX_BAD_FILE',
          `The tensor ${quote(name)} ${problem}. Save the model again.`,
        );
      }
      tensors.set(name, tensor);
    }
    return tensors;
  }
}
