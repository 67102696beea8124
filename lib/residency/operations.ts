// Binds a graph to a checkpoint, and sorts its calls by how they read their weights.
import { RexError } from '../core/errors.js';
import { type Dtype, formatShape, isFloat } from '../core/tensor.js';
import { quote } from '../core/text.js';
import type { ViewOperand } from '../engine/native.js';
import type { StoredTensor, TensorIndex } from '../formats/tensor-index.js';
import {
  type Argument,
  type Call,
  type Graph,
  mapReferences,
  type Value,
  type Weight,
} from '../graph/graph.js';

export interface BoundWeight {
  readonly tensor: StoredTensor;
  /** What the operator is to be given. */
  readonly dtype: Dtype;
}

interface MatrixOperation extends BoundWeight {
  readonly input: Value;
  readonly result: Value;
}

export type Operation =
  /** Reads a matrix a tile at a time. */
  | ({ readonly kind: 'linear' } & MatrixOperation)
  /** Reads only the rows that its input names. */
  | ({ readonly kind: 'lookup' } & MatrixOperation)
  /** Needs all of its weights, if it has any, at once. */
  | {
      readonly kind: 'whole';
      readonly call: Call<Value | ViewOperand>;
      readonly weights: BoundWeight[];
    };

function bind({ name, shape, dtype }: Weight, tensors: TensorIndex): BoundWeight {
  const tensor = tensors.get(name);
  const advice =
    'Check that config.json and the weights belong to one model, and that it is complete.';
  if (!tensor) {
    throw new RexError(
      'REX_BAD_FILE',
      `The tensor ${quote(name)} is missing from the checkpoint. ${advice}`,
    );
  }
  const subject = `The tensor ${quote(name)} in ${tensor.file.address}`;
  if (formatShape(tensor.shape) !== formatShape(shape)) {
    const problem = `has shape ${formatShape(tensor.shape)}, not ${formatShape(shape)}`;
    throw new RexError('REX_BAD_FILE', `${subject} ${problem}. ${advice}`);
  }
  if (isFloat(dtype) && !isFloat(tensor.dtype)) {
    throw new RexError(
      'REX_UNSUPPORTED',
      `${subject} is ${tensor.dtype}. Use F32, F16 or BF16 weights.`,
    );
  }
  return { tensor, dtype };
}

function isValue(argument: Argument | undefined): argument is Value {
  return (argument as Partial<Value> | null | undefined)?.kind === 'value';
}

function isMatrix(argument: Argument | undefined): argument is Weight {
  const weight = argument as Weight | null | undefined;
  return weight?.kind === 'weight' && weight.shape.length === 2 && !weight.shape.includes(0);
}

function wholeOperation(source: Call, tensors: TensorIndex): Operation {
  const weights: BoundWeight[] = [];
  const call = mapReferences(source, (reference): Value | ViewOperand => {
    if (reference.kind === 'value') return reference;
    const index = weights.push(bind(reference, tensors)) - 1;
    return { kind: 'view', index, dtype: reference.dtype };
  });
  return { kind: 'whole', call, weights };
}

function operationsOf(call: Call, tensors: TensorIndex): Operation[] {
  const [first, second, bias = call.named.bias ?? null] = call.args;
  const [result] = call.results;
  if (result && call.op === 'aten::embedding' && isMatrix(first) && isValue(second)) {
    return [{ kind: 'lookup', ...bind(first, tensors), input: second, result }];
  }
  if (result && call.op === 'aten::linear' && isValue(first) && isMatrix(second)) {
    const product: Operation = { kind: 'linear', ...bind(second, tensors), input: first, result };
    if (bias === null) return [product];
    const addBias = { op: 'aten::add_.Tensor', args: [result, bias], named: {}, results: [result] };
    return [product, wholeOperation(addBias, tensors)];
  }
  return [wholeOperation(call, tensors)];
}

/** Throws if the checkpoint lacks a weight, or has it in another shape. */
export function bindOperations(graph: Graph, tensors: TensorIndex): Operation[] {
  return graph.calls.flatMap((call) => operationsOf(call, tensors));
}
