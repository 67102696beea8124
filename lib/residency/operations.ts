// Binds a graph to a checkpoint, and sorts its calls by how they read their weights.
import { RexError } from '../core/errors.js';
import { byteSize, type Dtype, formatShape, isFloat } from '../core/tensor.js';
import { quote } from '../core/text.js';
import type { ViewOperand } from '../engine/native.js';
import {
  MISMATCH_ADVICE,
  requireTensor,
  type StoredTensor,
  type TensorIndex,
} from '../formats/tensor-index.js';
import {
  type Argument,
  type Call,
  type Graph,
  isValue,
  isWeight,
  mapReferences,
  type Value,
  type Weight,
} from '../graph/graph.js';
import { type Expansion, linearTiles, outputTiles, sumOfTiles } from './tiling.js';

export interface BoundWeight {
  readonly tensor: StoredTensor;
  /** What the operator is to be given. */
  readonly dtype: Dtype;
}

export interface TiledOperation extends BoundWeight {
  readonly kind: 'tiled';
  readonly expand: Expansion;
  /** Set if the kernel converts the weights itself, to float32 and a few rows at a time. */
  readonly widensItself: boolean;
}

export type Operation =
  /** Reads one weight a tile at a time. */
  | TiledOperation
  /** Reads only the rows that its input names. */
  | ({ readonly kind: 'lookup'; readonly input: Value; readonly result: Value } & BoundWeight)
  /** Needs all of its weights, if it has any, at once. */
  | {
      readonly kind: 'whole';
      readonly call: Call<Value | ViewOperand>;
      readonly weights: BoundWeight[];
    };

/** Where in its arguments each convolution says how many groups it has. */
const GROUPS_AT = new Map([
  ...[1, 2, 3]
    .flatMap((d) => [`aten::conv${d}d`, `aten::conv${d}d.padding`])
    .map((op) => [op, 6] as const),
  ['aten::convolution', 8],
]);

function canTile(argument: Argument | undefined): argument is Weight {
  return (
    isWeight(argument) &&
    isFloat(argument.dtype) &&
    argument.shape.length >= 2 &&
    !argument.shape.includes(0)
  );
}

function isPlainConvolution({ op, args, named }: Call): boolean {
  const position = GROUPS_AT.get(op);
  const isTransposed = op === 'aten::convolution' && args[6] !== false;
  return (
    position !== undefined &&
    !isTransposed &&
    !('bias' in named) &&
    (args[position] ?? named.groups ?? 1) === 1
  );
}

class Binder {
  #valueCount: number;

  constructor(
    graph: Graph,
    private readonly tensors: TensorIndex,
  ) {
    this.#valueCount = graph.valueCount;
  }

  operationsOf(call: Call): Operation[] {
    const [first, second, bias = call.named.bias ?? null] = call.args;
    const [result] = call.results;
    if (
      result &&
      call.op === 'aten::embedding' &&
      canTile(first) &&
      first.shape.length === 2 &&
      isValue(second)
    ) {
      return [{ kind: 'lookup', ...this.#bind(first), input: second, result }];
    }
    if (!result || !isValue(first) || !canTile(second)) return [this.#whole(call)];

    const tiled = (expand: Expansion, widensItself = false): TiledOperation => ({
      kind: 'tiled',
      ...this.#bind(second),
      expand,
      widensItself,
    });
    const isMatrix = second.shape.length === 2;
    const isLinear = isMatrix && call.op === 'aten::linear';
    // In half precision, rounding before a bias or between tiles would lose what ATen keeps.
    const isHalf = byteSize(second.dtype, []) === 2;
    if (isLinear && call.autocast === undefined && !(isHalf && bias !== null)) {
      const addBias = {
        op: 'aten::add_.Tensor',
        args: [result, bias],
        named: {},
        results: [result],
      };
      return [
        tiled(linearTiles(first, result), true),
        ...(bias === null ? [] : [this.#whole(addBias)]),
      ];
    }
    if (isMatrix && /^aten::(mm|matmul)$/.test(call.op) && call.autocast === undefined) {
      const dtype = isHalf ? 'float32' : second.dtype;
      return [{ ...tiled(sumOfTiles(first, dtype, second.dtype, result)), dtype }];
    }
    if (!(isLinear && !('bias' in call.named)) && !isPlainConvolution(call)) {
      return [this.#whole(call)];
    }
    // Each tile needs its own part of the bias, so that is taken out of the pool first.
    const copy: Value = { kind: 'value', id: this.#valueCount++ };
    const copyBias =
      bias === null
        ? []
        : [this.#whole({ op: 'aten::clone', args: [bias], named: {}, results: [copy] })];
    const rest = this.#whole({ ...call, args: [first, null, null, ...call.args.slice(3)] }).call;
    return [...copyBias, tiled(outputTiles(rest, second.dtype, bias === null ? undefined : copy))];
  }

  #whole(source: Call): Extract<Operation, { kind: 'whole' }> {
    const weights: BoundWeight[] = [];
    const call = mapReferences(source, (reference): Value | ViewOperand => {
      if (reference.kind === 'value') return reference;
      return {
        kind: 'view',
        index: weights.push(this.#bind(reference)) - 1,
        dtype: reference.dtype,
      };
    });
    return { kind: 'whole', call, weights };
  }

  #bind({ name, shape, dtype }: Weight): BoundWeight {
    const tensor = requireTensor(this.tensors, name);
    const subject = `The tensor ${quote(name)} in ${tensor.file.address}`;
    if (formatShape(tensor.shape) !== formatShape(shape)) {
      const problem = `has shape ${formatShape(tensor.shape)}, not ${formatShape(shape)}`;
      throw new RexError('REX_BAD_FILE', `${subject} ${problem}. ${MISMATCH_ADVICE}`);
    }
    if (isFloat(dtype) && !isFloat(tensor.dtype)) {
      throw new RexError(
        'REX_UNSUPPORTED',
        `${subject} is ${tensor.dtype}. Use F32, F16 or BF16 weights.`,
      );
    }
    return { tensor, dtype };
  }
}

/** Throws if the checkpoint lacks a weight, or has it in another shape. */
export function bindOperations(graph: Graph, tensors: TensorIndex): Operation[] {
  const binder = new Binder(graph, tensors);
  return graph.calls.flatMap((call) => binder.operationsOf(call));
}
