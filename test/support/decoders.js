// Checks that every decoder of test/references/ is held to.
import { expect } from 'chai';

import { expectClose } from './assertions.js';
import { int64 } from './references.js';

export async function logitsOf(runtime, prompt) {
  const { outputs } = await runtime.run({ input_ids: int64([prompt]) });
  return outputs.logits.data;
}

/** What padding gives is of no interest, and transformers' own attentions disagree on it. */
export async function expectPaddedBatch(runtime, { ids, mask, logits }) {
  const { outputs } = await runtime.run({ input_ids: int64(ids), attention_mask: int64(mask) });
  const vocabulary = logits[0][0].length;
  expect(outputs.logits.shape).to.deep.equal([ids.length, ids[0].length, vocabulary]);
  const flatMask = mask.flat();
  const isText = (_, index) => flatMask[Math.floor(index / vocabulary)] === 1;
  expectClose(outputs.logits.data.filter(isText), logits.flat(2).filter(isText));
}

/** Gives the metrics of the generation. */
export async function expectAsTransformers(runtime, { prompt, logits, greedy, padded }) {
  expectClose(await logitsOf(runtime, prompt), logits);
  await expectPaddedBatch(runtime, padded);
  const { ids, metrics } = await runtime.generate(prompt, { maxTokens: greedy.length });
  expect(ids).to.deep.equal(greedy);
  return metrics;
}
