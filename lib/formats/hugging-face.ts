// The weights of a folder as transformers saves it, read in place.
import { mapLimited } from '../core/async.js';
import { defined, RexError } from '../core/errors.js';
import { quote } from '../core/text.js';
import type { Folder } from '../storage/folder.js';
import type { Reading, Weights } from './checkpoint.js';
import { isGguf, readGguf } from './gguf/read-gguf.js';
import { ifPresent, readFields } from './json-file.js';
import type { StoredTensor } from './tensor-index.js';
import { readWeightsFile } from './weights-file.js';

/** In transformers' own order of preference. */
export const WEIGHT_FILES = [
  'model.safetensors',
  'model.safetensors.index.json',
  'pytorch_model.bin',
  'pytorch_model.bin.index.json',
];

/** The index decides which shard owns a tensor; a copy in another shard is ignored. */
async function readShards(folder: Folder, indexKey: string, reading: Reading): Promise<Weights> {
  const shardIndex = await readFields(folder, indexKey, reading.signal);
  if (!shardIndex.has('weight_map')) throw shardIndex.invalid('weight_map', 'an object');
  const owners = shardIndex.object('weight_map');
  const keys = [...new Set(owners.keys().map((name) => owners.string(name)))];
  const shards = new Map(
    await mapLimited(keys, reading.concurrency, async (key) => {
      const file = await ifPresent(folder.open(key, reading.signal));
      if (!file) {
        throw new RexError(
          'REX_BAD_FILE',
          `${folder.describe(key)} is missing, though the shard index lists it.`,
        );
      }
      return [key, await readWeightsFile(file, reading.signal)] as const;
    }),
  );
  const tensors = new Map<string, StoredTensor>();
  for (const name of owners.keys()) {
    const key = owners.string(name);
    const tensor = defined(shards.get(key)).tensors.get(name);
    if (!tensor) {
      const problem = `is missing from ${folder.describe(key)}, where the shard index puts it`;
      throw new RexError(
        'REX_BAD_FILE',
        `The tensor ${quote(name)} ${problem}. Save the model again.`,
      );
    }
    tensors.set(name, tensor);
  }
  return { format: [...shards.values()][0]?.format ?? 'safetensors', tensors };
}

/** `key` is one file of weights, or an index of shards. */
export async function readWeights(folder: Folder, key: string, reading: Reading): Promise<Weights> {
  if (key.endsWith('.index.json')) return readShards(folder, key, reading);
  const file = await folder.open(key, reading.signal);
  return isGguf(file)
    ? readGguf(folder, key, file, reading)
    : readWeightsFile(file, reading.signal);
}

export async function findWeights(folder: Folder, reading: Reading): Promise<Weights | undefined> {
  for (const key of WEIGHT_FILES) {
    const weights = await ifPresent(readWeights(folder, key, reading));
    if (weights) return weights;
  }
  return undefined;
}
