// A checkpoint's matrices, seen as if they were already quantized.
import type { FloatDtype } from '../codecs/floats.js';
import type { Quantization } from '../codecs/quantize.js';
import { Workbench } from '../codecs/workbench.js';
import { Lender, mapLimited } from '../core/async.js';
import { memoised } from '../core/collections.js';
import { messageOf, RexError } from '../core/errors.js';
import { MiB } from '../core/sizes.js';
import { byteSize, elementCount, fitsBlocks, unitOf } from '../core/tensor.js';
import { quote } from '../core/text.js';
import { madeInUnits } from '../formats/derived-files.js';
import type { StoredTensor, TensorIndex } from '../formats/tensor-index.js';
import { type Graph, isWeight } from '../graph/graph.js';

const SLOTS = 8;
const SLOT_BYTES = 2 * MiB;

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

export class Quantizer implements AsyncDisposable {
  readonly #workbench = new Workbench({ slots: SLOTS, slotBytes: SLOT_BYTES, needsSpare: false });
  readonly #free = new Lender(this.#workbench.slots);

  constructor(private readonly dtype: Quantization) {}

  /** Tensors that are already quantized, or whose rows are not whole blocks, stay as they are. */
  apply(tensors: TensorIndex, graph: Graph | undefined): TensorIndex {
    const matrices = matricesOf(tensors, graph);
    const convert = memoised((tensor: StoredTensor) => {
      const { dtype, shape } = tensor;
      const isFloat = dtype === 'float32' || dtype === 'float16' || dtype === 'bfloat16';
      const isWanted = matrices.has(tensor) && !ROUTER.test(tensor.name);
      return isWanted && isFloat && fitsBlocks(this.dtype, shape)
        ? this.#quantized(tensor, dtype)
        : tensor;
    });
    return new Map([...tensors].map(([name, tensor]) => [name, convert(tensor)]));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#workbench[Symbol.asyncDispose]();
  }

  #quantized({ name, shape, file, offset }: StoredTensor, from: FloatDtype): StoredTensor {
    const to = this.dtype;
    const { size, bytes } = unitOf(to);
    const sourceBytes = byteSize(from, [size]);
    const fill = async (first: number, target: Uint8Array, signal?: AbortSignal): Promise<void> => {
      const blocks = target.length / bytes;
      const slot = await this.#free.borrow();
      try {
        await file.read(
          offset + first * sourceBytes,
          [slot.subarray(0, blocks * sourceBytes)],
          signal,
        );
        await this.#workbench
          .run('quantize', { slot, blocks, from, to })
          .catch((cause: unknown) => {
            const message = `The tensor ${quote(name)} in ${file.address} cannot be ${to}: ${messageOf(cause)}. Leave --quantize out.`;
            throw new RexError('REX_BAD_FILE', message, { cause });
          });
        target.set(slot.subarray(0, target.length));
      } finally {
        this.#free.giveBack(slot);
      }
    };
    const step = SLOT_BYTES / sourceBytes;
    const made = madeInUnits(
      file,
      elementCount(shape) / size,
      bytes,
      async (first, target, signal) => {
        const starts = Array.from(
          { length: Math.ceil(target.length / bytes / step) },
          (_, n) => n * step,
        );
        await mapLimited(starts, SLOTS, (start) =>
          fill(first + start, target.subarray(start * bytes, (start + step) * bytes), signal),
        );
      },
    );
    return { name, dtype: to, shape, file: made, offset: 0, bytes: made.size };
  }
}
