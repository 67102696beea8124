import { join } from 'node:path';

import { expect } from 'chai';

import { expectClose, expectError } from '../support/assertions.js';
import {
  budgetOf,
  copyOf,
  editJson,
  int64,
  load,
  reference,
  smallestBudget,
} from '../support/references.js';

describe('BERT, against transformers on seeded random weights', () => {
  for (const name of ['f32', 'f16-with-head', 'bf16-old-names']) {
    it(`${name}, with padding and token types, at small and large budgets`, async () => {
      const { folder, ids, types, mask, hidden, unmasked } = reference(`bert/${name}`);
      for (const budget of [await smallestBudget(folder), 50_000, 1e7]) {
        const runtime = await load(folder, budgetOf(budget));
        const inputs = {
          input_ids: int64(ids),
          attention_mask: int64(mask),
          token_type_ids: int64(types),
        };
        expectClose((await runtime.run(inputs)).outputs.last_hidden_state.data, hidden);
        expectClose(
          (await runtime.run({ input_ids: int64(ids) })).outputs.last_hidden_state.data,
          unmasked,
        );
      }
    });
  }

  const pipelines = {
    'no-modules': 'f32',
    'all-poolings': 'all-poolings',
    prompted: 'prompted',
    'older-keys': 'older-keys',
  };
  for (const [name, model] of Object.entries(pipelines)) {
    it(`embeds as sentence-transformers does: ${name}`, async () => {
      const { texts, embeddings } = reference(`bert/${name}`);
      for (const [maxActivationBytes, passes] of [
        ['1GB', 1],
        [1, texts.length],
      ]) {
        const runtime = await load(reference(`bert/${model}`).folder, {
          scheduler: { maxActivationBytes },
        });
        const result = await runtime.embed(texts);
        expectClose(
          result.embeddings.flatMap((vector) => [...vector]),
          embeddings,
        );
        expect(result.metrics.passes).to.equal(passes);
      }
    });
  }

  it('embeds no texts as no vectors', async () => {
    expect((await (await load(reference('bert/f32').folder)).embed([])).embeddings).to.deep.equal(
      [],
    );
  });

  const dense = { path: '2_Dense', type: 'sentence_transformers.models.Dense' };
  const refusals = [
    ['config.json', { position_embedding_type: 'relative_key' }, /relative_key/],
    ['config.json', { is_decoder: true }, /is_decoder/],
    ['modules.json', (modules) => [...modules, dense], /Dense/],
    ['1_Pooling/config.json', { pooling_mode: 'median' }, /median/],
    ['1_Pooling/config.json', { include_prompt: false }, /include_prompt/],
  ];
  for (const [file, changes, pattern] of refusals) {
    it(`refuses ${pattern.source} in ${file}`, async () => {
      const folder = copyOf('bert/prompted');
      editJson(join(folder, file), changes);
      await expectError(load(folder), 'REX_UNSUPPORTED', pattern);
    });
  }
});
