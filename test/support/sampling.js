// The engine's two sampling operators, on their own.
import { int64Tensor, numbersOf } from '#lib/core/tensor.js';
import { Engine } from '#lib/engine/engine.js';
import { chooseGpu } from '#lib/engine/gpu.js';

import { disposeLater } from './cleanup.js';
import { loadedAddon } from './devices.js';
import { DEVICE } from './references.js';

/** Runs one operator on these tensors and numbers. */
async function runOperator(op, inputs) {
  const addon = await loadedAddon();
  const gpu = chooseGpu(addon, DEVICE);
  const args = inputs.map((_, id) => ({ kind: 'value', id }));
  const calls = [{ op, args, named: {}, results: [0], releases: [] }];
  const engine = disposeLater(
    new Engine(addon, {
      device: gpu && { ...gpu, poolBytes: 64, uploadBytes: 64 },
      program: { calls, registerCount: inputs.length, stateCount: 0 },
      poolBytes: 64,
      scratchBytes: 0,
    }),
  );
  const job = { begin: 0, end: 1, inputs: [...inputs.entries()], views: [], outputs: [0] };
  return numbersOf((await engine.createFrame().run(job))[0]);
}

const rowsOf = (row, count) => ({
  dtype: 'float32',
  shape: [count, row.length],
  data: Float32Array.from({ length: count * row.length }, (_, n) => row[n % row.length]),
});

export async function probabilitiesOf(logits, history, sampling) {
  const { temperature, topK, topP, minP, repetitionPenalty } = sampling;
  const settings = [temperature, topK, topP, minP, repetitionPenalty];
  const weights = await runOperator('rex::weigh', [
    rowsOf(logits, 1),
    int64Tensor(history),
    ...settings,
  ]);
  const total = weights.reduce((sum, weight) => sum + weight);
  return weights.map((weight) => weight / total);
}

export function drawn(weights, points) {
  const tensor = { dtype: 'float64', shape: [points.length], data: Float64Array.from(points) };
  return runOperator('rex::draw', [rowsOf(weights, points.length), tensor]);
}
