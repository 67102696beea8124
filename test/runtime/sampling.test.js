import { expect } from 'chai';

import { int64Tensor } from '#lib/core/tensor.js';
import { Sampler } from '#lib/runtime/sampling.js';

import { expectClose, expectError } from '../support/assertions.js';
import { reference } from '../support/references.js';
import { drawn, probabilitiesOf } from '../support/sampling.js';

describe('sampling', () => {
  const { logits, history, cases } = reference('samples');
  const readoutOf = (sampling) => new Sampler(sampling, 1, 1).readout(history);

  for (const { sampling, probabilities } of cases) {
    it(`has transformers' distribution for ${JSON.stringify(sampling)}`, async () => {
      expectClose(await probabilitiesOf(logits, history, sampling), probabilities, 1e-5);
    });
  }

  it("draws each token as often as its weight says, by a seed's numbers", async () => {
    const { sampling, probabilities } = cases[0];
    const { points } = readoutOf(sampling).inputsFor(20_000, 20_000);
    const shares = logits.map(() => 0);
    for (const id of await drawn(probabilities, points.data)) shares[id] += 1 / 20_000;
    expectClose(shares, probabilities, 0.05);
  });

  it('never draws a token of no weight, at either end', async () => {
    expect(await drawn([0, 1, 0, 3, 0], [0, 0.2499, 0.25, 1 - 2 ** -53])).to.deep.equal([
      1, 1, 3, 3,
    ]);
  });

  for (const temperature of [0, 1e-60, 1]) {
    const sampling = { temperature, topK: 2, topP: 0.9, minP: 0.1, repetitionPenalty: 1 };

    it(`gives an infinite logit all the weight, at temperature ${temperature}`, async () => {
      expect(await probabilitiesOf([1, Infinity, -Infinity], [], sampling)).to.deep.equal([
        0, 1, 0,
      ]);
    });

    it(`refuses logits that are not numbers, at temperature ${temperature}`, async () => {
      const ids = await drawn(await probabilitiesOf([1, NaN, 2], [], sampling), [0.5]);
      await expectError(
        () => readoutOf(sampling).read([int64Tensor(ids)]),
        'REX_ENGINE',
        /not numbers/,
      );
    });
  }
});
