// Makes a graph from outside fit for streaming. None of this changes what it computes.
import { defined } from '../core/errors.js';
import { GraphBuilder } from './builder.js';
import {
  type Argument,
  type Call,
  type Graph,
  isValue,
  isWeight,
  mapReferences,
  referencesOf,
  type Value,
  type Weight,
} from './graph.js';
import { splitRecurrent } from './recurrent.js';

// Operators whose result may share memory with their first argument.
const VIEWS =
  /^aten::(_?(unsafe_)?(view|reshape|split|chunk)\w*|\w*split\w*|alias|as_strided|broadcast_to|contiguous|detach|diagonal|expand\w*|(un)?flatten|moveaxis|movedim|narrow|permute|ravel|select|slice|(un)?squeeze|swap\w+|m?[tT]|numpy_T|to|transpose|type_as|unbind|unfold)(\.|$)/;
const IN_PLACE = /^aten::(\w*[^_\W]_|__i\w+__)(\.|$)/;
const UPDATES_STATISTICS = /^aten::(\w*batch_norm\w*|instance_norm)(\.|$)/;

function rewrite(graph: Graph, replace: (call: Call, g: GraphBuilder) => void): Graph {
  const g = GraphBuilder.rewriting(graph);
  for (const call of graph.calls) replace(call, g);
  return g.finish(graph.outputs);
}

function transposedWeight({ op, args: [weight, ...dims] }: Call): Weight | undefined {
  const [first, second] = dims.flat().map((dim) => (Number(dim) + 2) % 2);
  const swaps =
    op === 'aten::t' ||
    op === 'aten::numpy_T' ||
    (op === 'aten::permute' && first === 1) ||
    (op === 'aten::transpose.int' && first !== second);
  return swaps && isWeight(weight) && weight.shape.length === 2 ? weight : undefined;
}

/** `x @ W.T` is a linear layer, which can be tiled; a transposed copy of W could not. */
function recoverLinears(graph: Graph): Graph {
  const transposed = new Map<Argument | undefined, Weight>();
  const rewritten = rewrite(graph, (call, g) => {
    const source = transposedWeight(call);
    if (source) transposed.set(call.results[0], source);
    const hasBias = call.op === 'aten::addmm' && Object.keys(call.named).length === 0;
    const [input = null, matrix = null] = call.args.slice(hasBias ? 1 : 0);
    const weight =
      hasBias || call.op === 'aten::mm' || call.op === 'aten::matmul'
        ? transposed.get(matrix)
        : undefined;
    const bias = hasBias ? defined(call.args[0]) : null;
    if (weight) {
      g.push({ ...call, op: 'aten::linear', args: [input, weight, bias] });
    } else if (hasBias && isWeight(matrix) && call.autocast === undefined) {
      g.push({
        ...call,
        op: 'aten::add.Tensor',
        args: [g.call('aten::mm', [input, matrix]), bias],
      });
    } else {
      g.push(call);
    }
  });
  const read = new Set<Argument>([
    ...rewritten.calls.flatMap(referencesOf),
    ...graph.outputs.values(),
  ]);
  return {
    ...rewritten,
    calls: rewritten.calls.filter(
      (call) => !transposedWeight(call) || call.results.some((result) => read.has(result)),
    ),
  };
}

function writtenArguments({ op, args, named }: Call): (Argument | undefined)[] {
  if (UPDATES_STATISTICS.test(op) && args[5] === true) return [args[3], args[4]];
  return [IN_PLACE.test(op) ? args[0] : named.out].flat();
}

/** The names of the weights that the graph changes, directly or through a view. */
export function writtenWeights({ calls }: Graph): Set<string> {
  const roots = new Map<Value, Weight>();
  const rootOf = (argument: Argument | undefined): Weight | undefined =>
    isValue(argument) ? roots.get(argument) : isWeight(argument) ? argument : undefined;
  const written = new Set<string>();
  for (const call of calls) {
    for (const root of writtenArguments(call).map(rootOf)) if (root) written.add(root.name);
    const root = VIEWS.test(call.op) ? rootOf(call.args[0]) : undefined;
    if (root) for (const result of call.results) roots.set(result, root);
  }
  return written;
}

/** The pool is read-only, so each pass works on its own copy of what it changes. */
function copyWrittenWeights(graph: Graph): Graph {
  const written = writtenWeights(graph);
  const copies = new Map<string, Value>();
  return rewrite(graph, (call, g) => {
    const withCopies = mapReferences(call, (reference) => {
      if (!isWeight(reference) || !written.has(reference.name)) return reference;
      if (!copies.has(reference.name)) {
        copies.set(reference.name, g.call('aten::clone', [reference]));
      }
      return defined(copies.get(reference.name));
    });
    g.push(withCopies);
  });
}

export function prepareForStreaming(graph: Graph): Graph {
  return rewrite(recoverLinears(copyWrittenWeights(graph)), splitRecurrent);
}
