// What a checkpoint computes. Weights alone do not say, and Rex never guesses.
import { RexError } from '../core/errors.js';
import type { Fields } from '../core/fields.js';
import type { Settings } from '../core/settings.js';
import { quote } from '../core/text.js';
import { type Checkpoint, CONFIG_FILE, type StoredGraph } from '../formats/checkpoint.js';
import { ifPresent, readFields, readOptionalFields } from '../formats/json-file.js';
import { readSentenceRecipe, type SentenceRecipe } from '../formats/sentence-transformers.js';
import { importExport } from '../graph/export/import-export.js';
import type { TensorModel } from '../graph/tensor-model.js';
import { findArchitecture } from '../models/architectures.js';
import {
  buildDefinition,
  isModelDefinition,
  type ModelDefinition,
} from '../models/define-model.js';
import { defineLayers, unknownLayer } from '../models/layers.js';
import { mlpLayers } from '../models/mlp.js';
import type { Model, ModelSource } from '../models/model.js';

/** For a checkpoint that holds only weights. Either wins over what the checkpoint says. */
export interface ArchOptions {
  /** `mlp` for a stack of dense layers, or what `defineModel` gave. */
  readonly arch?: 'mlp' | ModelDefinition | undefined;
  /** What goes between an MLP's layers, such as `relu`. */
  readonly activation?: string | undefined;
}

export type LanguageTask =
  | {
      readonly kind: 'decoder';
      readonly model: Model;
      readonly config: Fields;
      readonly defaults: Fields;
    }
  | {
      readonly kind: 'encoder';
      readonly model: Model;
      readonly config: Fields;
      readonly recipe: SentenceRecipe;
    };

export type Task = LanguageTask | { readonly kind: 'tensors'; readonly model: TensorModel };

/** The graph that the user's options or the checkpoint give as data, which can be saved with it. */
export function storedGraphOf(
  { graph, tensors }: Checkpoint,
  { arch, activation }: ArchOptions,
): StoredGraph | undefined {
  if (arch === 'mlp') return { kind: 'layers', layers: mlpLayers(tensors, activation) };
  if (arch !== undefined && !isModelDefinition(arch)) {
    throw new RexError(
      'REX_INVALID_ARGUMENT',
      `arch must be "mlp" or the result of defineModel(), not ${quote(arch)}.`,
    );
  }
  if (activation !== undefined) {
    throw new RexError('REX_INVALID_ARGUMENT', '--activation goes with --arch mlp.');
  }
  return graph?.kind === 'layers' && unknownLayer(graph.layers) ? undefined : graph;
}

export function noComputation({ address, graph }: Checkpoint): RexError {
  const custom = graph?.kind === 'layers' ? unknownLayer(graph.layers) : undefined;
  const problem = custom
    ? `${address} holds a ${quote(custom.type)}, whose computation is Python code that is not in the file.`
    : `${address} holds weights, but not the computation that they belong to.`;
  const ways = `Rex does not guess it. Give it in one of these ways:
  - Put the model's ${CONFIG_FILE} from Hugging Face beside it.
  - For standard layers in a row, save the nn.Sequential itself: torch.save(model, "model.pt")
  - For dense layers only, pass --arch mlp --activation relu
  - Write the graph with defineModel(), and pass --arch ./graph.js
  - For any PyTorch model, export it with an example batch of 2 or more, and run the .pt2:
      program = torch.export.export(model.eval(), (example,), dynamic_shapes=({0: torch.export.Dim.AUTO},))
      torch.export.save(program, "model.pt2")`;
  return new RexError('REX_NO_GRAPH', `${problem} ${ways}`);
}

async function languageTask(
  { files }: Checkpoint,
  source: ModelSource,
  signal?: AbortSignal,
): Promise<LanguageTask> {
  const architecture = findArchitecture(source.config);
  if (architecture.kind === 'encoder') {
    const recipe = await readSentenceRecipe(files, signal);
    return {
      kind: 'encoder',
      model: architecture.define(source, recipe),
      config: source.config,
      recipe,
    };
  }
  const defaults = await readOptionalFields(files, 'generation_config.json', signal);
  // A multimodal config may leave its stop tokens to the text model's.
  const config = source.config.withDefaults(source.config.object('text_config'));
  return { kind: 'decoder', model: architecture.define(source), config, defaults };
}

/** Gives nothing for bare weights. */
export async function findTask(
  checkpoint: Checkpoint,
  settings: Settings,
  options: ArchOptions & { signal?: AbortSignal | undefined },
): Promise<Task | undefined> {
  const { tensors, files, address } = checkpoint;
  const dtype = settings.dtype === 'auto' ? 'float32' : settings.dtype;
  const graph = storedGraphOf(checkpoint, options);
  if (isModelDefinition(options.arch)) {
    return { kind: 'tensors', model: buildDefinition(options.arch, tensors, dtype) };
  }
  if (graph?.kind === 'layers') {
    const order = graph.layers.flatMap(({ name }) =>
      name === '' ? [] : [name.replace(/[./]$/, '')],
    );
    const notes =
      options.arch === 'mlp'
        ? [`Running the dense layers in this order: ${order.join(', ')}.`]
        : [];
    return { kind: 'tensors', model: { ...defineLayers(graph.layers, tensors, dtype), notes } };
  }
  if (graph) {
    if (settings.dtype !== 'auto') {
      throw new RexError(
        'REX_INVALID_ARGUMENT',
        'An exported graph computes in the dtypes that it was exported with. Leave --dtype out.',
      );
    }
    return { kind: 'tensors', model: importExport(graph.program, tensors, address) };
  }
  const config = await ifPresent(readFields(files, CONFIG_FILE, options.signal));
  if (!config?.has('model_type')) return undefined;
  return languageTask(
    checkpoint,
    { config, dtype, hasTensor: (name) => tensors.has(name) },
    options.signal,
  );
}
