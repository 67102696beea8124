import { candidates, draw, seededRandom } from '#lib/runtime/sampling.js';

import { expectClose, expectError } from '../support/assertions.js';
import { reference } from '../support/references.js';

describe('sampling', () => {
  const { logits, history, cases } = reference('samples');

  for (const { sampling, probabilities } of cases) {
    it(`has transformers' distribution for ${JSON.stringify(sampling)}`, () => {
      const choices = candidates(Float32Array.from(logits), history, sampling);
      const total = choices.reduce((sum, { weight }) => sum + weight, 0);
      const weights = logits.map(
        (_, id) => choices.find((choice) => choice.id === id)?.weight ?? 0,
      );
      expectClose(
        weights.map((weight) => weight / total),
        probabilities,
        1e-5,
      );

      const [random, shares] = [seededRandom(1), logits.map(() => 0)];
      for (let i = 0; i < 20_000; i++) shares[draw(choices, random)] += 1 / 20_000;
      expectClose(shares, probabilities, 0.05);
    });
  }

  it('refuses logits that are not numbers', () =>
    expectError(
      () => candidates(Float32Array.of(1, NaN), [], cases[0].sampling),
      'REX_ENGINE',
      /not numbers/,
    ));
});
