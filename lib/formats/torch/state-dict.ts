// Finds the model in whatever was given to torch.save: a state dict, a training checkpoint that
// holds one, or a whole module.
import { Malformed } from '../parsing.js';
import type { Layer } from '../checkpoint.js';
import { entriesOf, Instance } from './pickle.js';

export interface Found {
  /** The calls that would rebuild each tensor. */
  readonly tensors: ReadonlyMap<string, Instance>;
  /** Set if it was a whole module. */
  readonly layers?: Layer[];
}

// The first of these that holds tensors is the model.
const MODEL_KEYS = [
  'state_dict',
  'model_state_dict',
  'model_state',
  'model',
  'module',
  'net',
  'network',
  'weights',
];
const TRAINING_STATE =
  /^(optim|opt$|opt_|lr_sched|scheduler|scaler|callbacks|loops)|(^|_)rng_state/;
// What DataParallel, torch.compile, FSDP and activation checkpointing add to names.
const INNER_WRAPPERS = /(?<=^|\.)(_orig_mod|_fsdp_wrapped_module|_checkpoint_wrapped_module)\./g;
const OUTER_WRAPPER = 'module.';
const SEQUENTIAL = 'torch.nn.modules.container.Sequential';

const MOST_DEPTH = 64;
const MOST_VISITS = 1_000_000;

/** Looks through parameters and subclasses to the tensor itself. */
function asTensor(value: unknown): Instance | undefined {
  if (!(value instanceof Instance)) return undefined;
  const [first, , third] = value.args;
  if (value.name.startsWith('torch._utils._rebuild_parameter')) {
    return first instanceof Instance ? first : undefined;
  }
  if (value.name.endsWith('_rebuild_from_type_v2')) {
    return new Instance(
      (first as Partial<Instance> | undefined)?.name ?? '',
      Array.isArray(third) ? third : [],
    );
  }
  return value.name.startsWith('torch._utils._rebuild_') ? value : undefined;
}

function attributesOf(value: unknown): ReadonlyMap<unknown, unknown> {
  return entriesOf(value instanceof Instance ? value.state : undefined);
}

function isModule(value: unknown): value is Instance {
  return attributesOf(value).has('_modules');
}

/** A pickle can refer to one thing many times, or to itself, so every walk is bounded. */
class Walker {
  #visits = 0;

  tensorsIn(value: unknown, path: string[] = []): [string, Instance][] {
    this.#count(path);
    const tensor = asTensor(value);
    if (tensor) return [[path.join('.'), tensor]];
    const attributes = attributesOf(value);
    const children = isModule(value)
      ? ['_parameters', '_buffers', '_modules'].flatMap((kind) => [
          ...entriesOf(attributes.get(kind)),
        ])
      : [...(Array.isArray(value) ? value.entries() : entriesOf(value))];
    return children.flatMap(([key, child]) => {
      const isNamed = typeof key === 'string' || typeof key === 'number';
      return isNamed && typeof child === 'object'
        ? this.tensorsIn(child, [...path, String(key)])
        : [];
    });
  }

  layersOf(module: unknown, path: string[] = []): Layer[] {
    this.#count(path);
    const attributes = attributesOf(module);
    const type = module instanceof Instance ? module.name : 'None';
    // A hook is code, which can change what even a standard layer computes.
    const isHooked = ['_forward_hooks', '_forward_pre_hooks'].some(
      (key) => entriesOf(attributes.get(key)).size > 0,
    );
    if (type === SEQUENTIAL && !isHooked) {
      return [...entriesOf(attributes.get('_modules'))].flatMap(([key, child]) =>
        this.layersOf(child, [...path, String(key)]),
      );
    }
    const isPlain = (value: unknown): boolean => value === null || typeof value !== 'object';
    const options = [...attributes].filter(
      ([key, value]) => /^[a-z]/.test(String(key)) && [value].flat().every(isPlain),
    );
    return [
      {
        type: type.replace(/^torch\.nn\.modules\.\w+\./, '') + (isHooked ? ' with hooks' : ''),
        name: path.join('.'),
        options: Object.fromEntries(options.map(([key, value]) => [String(key), value])),
      },
    ];
  }

  #count(path: string[]): void {
    if (path.length > MOST_DEPTH) {
      throw new Malformed(`its contents are nested over ${MOST_DEPTH} deep`);
    }
    if (++this.#visits > MOST_VISITS) throw new Malformed('it holds over a million objects');
  }
}

function chooseModel(root: unknown, walker: Walker): unknown {
  if (isModule(root) || entriesOf(root).size === 0) return root;
  const parts = [...entriesOf(root)].filter(
    ([, value]) => !asTensor(value) && walker.tensorsIn(value).length > 0,
  );
  if (parts.length === 0) return root;
  const named = MODEL_KEYS.map((key) => parts.find(([name]) => name === key)).find(
    (part) => part !== undefined,
  );
  if (named) return chooseModel(named[1], walker);
  // Several models, as of a GAN, keep their keys as prefixes.
  const kept = [...entriesOf(root)].filter(
    ([key, value]) => !TRAINING_STATE.test(String(key)) && walker.tensorsIn(value).length > 0,
  );
  const [only] = kept;
  return only && kept.length === 1 && !asTensor(only[1])
    ? chooseModel(only[1], walker)
    : new Map(kept);
}

export function findModel(root: unknown): Found {
  const walker = new Walker();
  const model = chooseModel(root, walker);
  let tensors = walker.tensorsIn(model);
  if (tensors.length === 0) throw new Malformed('it holds no tensors');
  if (isModule(model) && model.name === SEQUENTIAL) {
    return { tensors: new Map(tensors), layers: walker.layersOf(model) };
  }

  tensors = tensors.map(([name, tensor]) => [name.replace(INNER_WRAPPERS, '') || 'tensor', tensor]);
  while (tensors.every(([name]) => name.startsWith(OUTER_WRAPPER))) {
    tensors = tensors.map(([name, tensor]) => [name.slice(OUTER_WRAPPER.length), tensor]);
  }
  return { tensors: new Map(tensors), ...(isModule(model) && { layers: walker.layersOf(model) }) };
}
