// Which of a model's tensors can be replaced by blocks.
import { type BlockDtype, fitsBlocks } from '../core/tensor.js';
import type { StoredTensor, TensorIndex } from '../formats/tensor-index.js';
import { type Graph, isWeight } from './graph.js';

// A small error in a router sends a token to another expert.
const ROUTER = /\.(gate|router)\.weight$/;
/** Where in its arguments each operator has the matrix that it multiplies by or looks rows up in. */
const MATRIX_AT: Readonly<Record<string, number>> = {
  'aten::embedding': 0,
  'aten::linear': 1,
  'aten::mm': 1,
  'aten::matmul': 1,
};

/** With no graph to say how a tensor is used, any matrix may be a layer's. */
function matricesOf(tensors: TensorIndex, graph: Graph | undefined): Set<StoredTensor | undefined> {
  if (!graph) return new Set([...tensors.values()].filter(({ shape }) => shape.length === 2));
  const weights = graph.calls.map(({ op, args }) => args[MATRIX_AT[op] ?? -1]).filter(isWeight);
  // Blocks do not record what they were, and an export takes them for float32.
  const matrices = weights.filter(({ dtype, shape }) => dtype === 'float32' && shape.length === 2);
  const names = matrices.flatMap(({ name, experts }) =>
    // A config may claim any number of experts.
    experts
      ? Array.from({ length: Math.min(experts.count, tensors.size) }, (_, n) => experts.nameOf(n))
      : name,
  );
  return new Set(names.map((name) => tensors.get(name)));
}

/** Not those that are already quantized, or whose rows are not whole blocks. */
export function quantizableIn(
  tensors: TensorIndex,
  graph: Graph | undefined,
  blocks: BlockDtype,
): Set<StoredTensor> {
  const matrices = matricesOf(tensors, graph);
  const isQuantizable = (tensor: StoredTensor): boolean =>
    matrices.has(tensor) &&
    !ROUTER.test(tensor.name) &&
    ['float32', 'float16', 'bfloat16'].includes(tensor.dtype) &&
    fitsBlocks(blocks, tensor.shape);
  return new Set([...tensors.values()].filter(isQuantizable));
}
