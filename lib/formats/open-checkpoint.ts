// From a location to a checkpoint, by reading headers only.
import { codeOf, messageOf, RexError } from '../core/errors.js';
import { Resources } from '../core/resources.js';
import type { StorageContext } from '../storage/context.js';
import type { Folder } from '../storage/folder.js';
import { openLocation } from '../storage/location.js';
import { isRefusal, mayBeMissing } from '../storage/store.js';
import { type Checkpoint, CONFIG_FILE, type Weights } from './checkpoint.js';
import { chooseGguf, splitTag } from './gguf/choose-file.js';
import { findWeights, readWeights, WEIGHT_FILES } from './hugging-face.js';
import { readJson } from './json-file.js';
import { isManifest, MANIFEST_FILE } from './manifest/manifest.js';
import { openManifest, overHttp } from './manifest/open-manifest.js';
import { foldScales } from './scaled-weights.js';

function isModelFile(name: string): boolean {
  return /\.(json|safetensors|pt2?|pth|bin|ckpt|pkl|tar|npz|msgpack|h5|hdf5|keras|gguf|onnx)$/i.test(
    name,
  );
}

/** A store that cannot be listed has nothing to offer. */
function unlessUnlistable(error: unknown): undefined {
  if (codeOf(error) === 'REX_UNSUPPORTED' || mayBeMissing(error) || isRefusal(error)) {
    return undefined;
  }
  throw error;
}

/** Says why a folder gave nothing. What is wrong with its config is the likeliest cause. */
async function explainEmpty(folder: Folder, weights: Folder, signal?: AbortSignal): Promise<never> {
  await readJson(folder, CONFIG_FILE, signal).catch((cause: unknown) => {
    if (codeOf(cause) !== 'REX_NOT_FOUND') throw cause;
    const advice = `A model is a folder with ${CONFIG_FILE} and weights, or with a ${MANIFEST_FILE} whose "format" is "rex", or a weights file.`;
    throw new RexError('REX_NOT_FOUND', `${messageOf(cause)} ${advice}`, { cause });
  });
  const advice = "Save the weights with transformers' save_pretrained(), or finish the conversion.";
  throw new RexError(
    'REX_NOT_FOUND',
    `${weights.describe()} has none of ${[...WEIGHT_FILES, MANIFEST_FILE].join(', ')}. ${advice}`,
  );
}

/** `location` is a folder or a manifest, a weights file, a shard index or a config in one. A Hub repository may end in a GGUF file's tag. */
export async function openCheckpoint(
  taggedLocation: string,
  context: StorageContext,
  signal?: AbortSignal,
): Promise<Checkpoint> {
  const [location, tag] = splitTag(taggedLocation);
  const { folder, fileName } = await openLocation(overHttp(location), isModelFile, context, signal);
  const resources = new Resources();
  const { own } = resources;
  own(folder);

  const open = async (): Promise<Omit<Checkpoint, keyof AsyncDisposable>> => {
    const named = fileName === CONFIG_FILE ? undefined : fileName;
    const key = tag === undefined ? named : await chooseGguf(folder, { location, tag, signal });
    const fromManifest = async (name: string, json: unknown): ReturnType<typeof open> =>
      openManifest(json, { location, folder, name, context, signal, own });
    if (key?.endsWith('.json') && !key.endsWith('.index.json')) {
      return fromManifest(key, await readJson(folder, key, signal));
    }

    // A manifest.json may be another tool's, so a faulty one matters only if there is nothing else.
    let manifestFault: unknown;
    if (key === undefined) {
      const json = await readJson(folder, MANIFEST_FILE, signal).catch((error: unknown) => {
        if (codeOf(error) === 'REX_BAD_FILE') manifestFault = error;
        else if (!mayBeMissing(error) && codeOf(error) !== 'REX_PERMISSION_DENIED') {
          throw error;
        }
      });
      if (isManifest(json)) return fromManifest(MANIFEST_FILE, json);
    }

    const { baseUrl, maxConcurrentFetches: concurrency } = context.settings;
    const source =
      baseUrl === undefined
        ? folder
        : (await openLocation(overHttp(baseUrl), () => false, context, signal)).folder;
    own(source);
    const reading = { signal, concurrency };
    const fromWeights = async (weights: Weights, name?: string): ReturnType<typeof open> => ({
      ...weights,
      address: folder.describe(name),
      ...(await foldScales(weights.tensors, weights.files ?? folder, signal)),
    });
    if (key !== undefined) return fromWeights(await readWeights(source, key, reading), key);
    const weights = await findWeights(source, reading);
    if (weights) return fromWeights(weights);
    if (manifestFault instanceof Error) throw manifestFault;
    const gguf = await chooseGguf(source, { location, tag, signal }).catch(unlessUnlistable);
    if (gguf !== undefined) return fromWeights(await readWeights(source, gguf, reading), gguf);
    return explainEmpty(folder, source, signal);
  };

  const checkpoint = await resources.closingOnFailure(open);
  return { ...checkpoint, [Symbol.asyncDispose]: () => resources[Symbol.asyncDispose]() };
}
