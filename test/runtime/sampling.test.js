import { expect } from 'chai';
import fc from 'fast-check';

import { kthHighest, Sampler } from '#lib/runtime/sampling.js';

import { expectClose, expectError } from '../support/assertions.js';
import { forAll } from '../support/properties.js';
import { reference } from '../support/references.js';

describe('sampling', () => {
  const { logits, history, cases } = reference('samples');

  for (const { sampling, probabilities } of cases) {
    it(`has transformers' distribution for ${JSON.stringify(sampling)}`, () => {
      const [sampler, scores] = [
        new Sampler(sampling, logits.length, 1),
        Float32Array.from(logits),
      ];
      const weights = sampler.weigh(scores, history);
      const total = weights.reduce((sum, weight) => sum + weight);
      expectClose(
        weights.map((weight) => weight / total),
        probabilities,
        1e-5,
      );

      const shares = logits.map(() => 0);
      for (let i = 0; i < 20_000; i++) shares[sampler.next(scores, history)] += 1 / 20_000;
      expectClose(shares, probabilities, 0.05);
    });
  }

  it('finds the kth highest score as sorting would', () =>
    forAll(
      [fc.array(fc.nat(30), { minLength: 41, size: 'large' }), fc.integer({ min: 1, max: 40 })],
      (scores, k) => {
        expect(kthHighest(Float32Array.from(scores), k)).to.equal(
          scores.toSorted((a, b) => b - a)[k - 1],
        );
      },
    ));

  it('refuses logits that are not numbers', () =>
    expectError(
      () => new Sampler(cases[0].sampling, 2).next(Float32Array.of(1, NaN), []),
      'REX_ENGINE',
      /not numbers/,
    ));
});
