import { join } from 'node:path';

import { expect } from 'chai';
import * as rex from 'rex-framework';

import { expectClose, expectError } from '../support/assertions.js';
import { copyOf, editJson, int64, load, reference } from '../support/references.js';

const [RANDOM, DEMO] = ['llama-5/bf16-tied', 'trained/demo'];

async function withGenerationConfig(changes) {
  const folder = copyOf(RANDOM);
  editJson(join(folder, 'generation_config.json'), changes);
  return load(folder);
}

describe('Runtime', () => {
  it('is all that the package exports, with its shortcuts, its error and defineModel', async () => {
    expect(Object.keys(rex)).to.have.members([
      'RexError',
      'Runtime',
      'defineModel',
      'loadModel',
      'runInference',
    ]);
    const { folder, prompt, logits } = reference(RANDOM);
    const data = BigInt64Array.from(prompt, BigInt);
    const { outputs } = await rex.runInference(folder, {
      input_ids: { dtype: 'int64', shape: [1, 90], data },
    });
    expectClose(outputs.logits.data, logits);
  });

  it('streams the text that it generates, and ends with the reason and the metrics', async () => {
    const { folder, prompt, ids, text } = reference(DEMO);
    const tokens = [];
    for await (const token of (await load(folder)).stream(prompt, { maxTokens: 32 })) {
      tokens.push(token);
    }
    expect(tokens.map(({ id }) => id)).to.deep.equal(ids);
    expect(tokens.map((token) => token.text).join('')).to.equal(text);
    expect(tokens.map(({ finishReason }) => finishReason)).to.deep.equal([...Array(31), 'length']);
    const { passes, firstTokenMs, totalTimeMs, tokensPerSecond } = tokens.at(-1).metrics;
    expect(passes).to.equal(32);
    expect(firstTokenMs + 31_000 / tokensPerSecond).to.be.within(firstTokenMs + 1, totalTimeMs);
  });

  it('stops before a stop string', async () => {
    const { folder, prompt, text } = reference(DEMO);
    const stop = text.slice(20, 29);
    const result = await (
      await load(folder)
    ).generate(prompt, { maxTokens: 32, stop: ['never this', stop] });
    expect(result).to.include({ text: text.slice(0, text.indexOf(stop)), finishReason: 'stop' });
  });

  it("stops at any of the model's stop tokens, and includes it", async () => {
    const { prompt, greedy } = reference(RANDOM);
    const runtime = await withGenerationConfig({ eos_token_id: [319, greedy[3]] });
    const { ids, finishReason } = await runtime.generate(prompt);
    expect([ids, finishReason]).to.deep.equal([
      greedy.slice(0, greedy.indexOf(greedy[3]) + 1),
      'stop',
    ]);
  });

  it("samples repeatably with a seed, by the model's defaults unless told otherwise", async () => {
    const { prompt, greedy } = reference(RANDOM);
    const runtime = await withGenerationConfig({
      do_sample: true,
      temperature: 2,
      max_new_tokens: 6,
    });
    const idsWith = async (options) => (await runtime.generate(prompt, options)).ids;
    expect(await idsWith({ seed: 5 })).to.deep.equal(await idsWith({ seed: 5 }));
    expect(await idsWith({ seed: 5 })).to.not.deep.equal(await idsWith({ seed: 6 }));
    for (const options of [{ temperature: 0 }, { topK: 1 }, { topP: 1e-6 }]) {
      expect(await idsWith(options)).to.deep.equal(greedy.slice(0, 6));
    }
    await expectError(
      (await withGenerationConfig({ num_beams: 4 })).generate(prompt),
      'REX_UNSUPPORTED',
      /num_beams/,
    );
  });

  it('ends at the end of the context, and refuses a prompt that fills it', async () => {
    const runtime = await load(reference(RANDOM).folder);
    const { ids, finishReason } = await runtime.generate(Array(253).fill(1));
    expect([ids.length, finishReason]).to.deep.equal([3, 'length']);
    await expectError(
      runtime.generate(Array(256).fill(1)),
      'REX_CONTEXT_EXCEEDED',
      /256 tokens.*room for 255/,
    );
    await expectError(
      runtime.run({ input_ids: int64([Array(257).fill(1)]) }),
      'REX_CONTEXT_EXCEEDED',
    );
  });

  it('gives overlapping calls the answers that they get alone', async () => {
    const { folder, prompt, greedy, logits } = reference(RANDOM);
    const runtime = await load(folder, { scheduler: { maxActivationBytes: 100_000 } });
    const abandoned = runtime.stream([1, 2]);
    await abandoned.next();
    const [first, forward, second] = await Promise.all([
      runtime.generate(prompt, { maxTokens: 12 }),
      runtime.run({ input_ids: int64([prompt]) }),
      runtime.generate([...prompt, ...greedy.slice(0, 5)], { maxTokens: 7 }),
    ]);
    expect([first.ids, second.ids]).to.deep.equal([greedy, greedy.slice(5)]);
    expectClose(forward.outputs.logits.data, logits);
  });

  it('reports the progress of each pass, to its end', async () => {
    const reports = [];
    const runtime = await load(reference(RANDOM).folder);
    await runtime.generate([1], { maxTokens: 2, onProgress: (progress) => reports.push(progress) });
    for (const label of ['Prompt', 'Token 2']) {
      const done = reports
        .filter((report) => report.label === label)
        .map(({ doneBytes }) => doneBytes);
      expect(done).to.deep.equal(done.toSorted((a, b) => a - b));
      expect([done[0], done.at(-1)]).to.deep.equal([0, runtime.info.modelBytes]);
    }
  });

  const ids = int64([[1, 2]]);
  const wrongCalls = [
    [(runtime) => runtime.generate([]), /prompt is empty/],
    [(runtime) => runtime.generate([1, 320]), /holds 320.*0 to 319/],
    [(runtime) => runtime.generate([1.5]), /holds 1.5/],
    [(runtime) => runtime.generate(), /must be a text or an array/],
    [(runtime) => runtime.generate([1], { max_tokens: 3 }), /mean "maxTokens"/],
    [(runtime) => runtime.generate([1], { topP: 2 }), /topP .* at most 1, not 2/],
    [(runtime) => runtime.embed(['a']), /does not make embeddings/],
    [(runtime) => runtime.run({ x: ids }), /Unknown input "x".*takes input_ids/],
    [(runtime) => runtime.run({ input_ids: { ...ids, shape: [2] } }), /not \[batch, tokens\]/],
    [(runtime) => runtime.run({ input_ids: { ...ids, shape: [1, 3] } }), /needs 3 items/],
    [(runtime) => runtime.run({ input_ids: { ...ids, dtype: 'float32' } }), /must be integers/],
    [
      (runtime) => runtime.run({ input_ids: { ...ids, dtype: 'int8', data: [1, 300] } }),
      /does not fit int8/,
    ],
    [(runtime) => runtime.run({ input_ids: int64([[1, -1]]) }), /id -1 is outside/],
    [
      (runtime) => runtime.run({ input_ids: ids, attention_mask: int64([[1]]) }),
      /attention_mask has shape/,
    ],
  ];
  for (const [call, pattern] of wrongCalls) {
    it(`refuses a wrong call, and works afterwards: ${pattern.source}`, async () => {
      const { folder, prompt, greedy } = reference(RANDOM);
      const runtime = await load(folder);
      await expectError(call(runtime), 'REX_INVALID_ARGUMENT', pattern);
      expect((await runtime.generate(prompt, { maxTokens: 1 })).ids).to.deep.equal([greedy[0]]);
    });
  }

  it('says what is missing for text, and never falls back from CUDA in silence', async () => {
    const { folder } = reference(RANDOM);
    await expectError(
      (await load(folder)).generate('text'),
      'REX_NOT_FOUND',
      /tokenizer.json.*--ids/,
    );
    await expectError(
      (await load(reference('bert/f32').folder)).generate('text'),
      'REX_INVALID_ARGUMENT',
      /embed/,
    );
    await expectError(
      load(folder, { device: 'cuda' }),
      'REX_UNSUPPORTED',
      /Cannot compute on cuda/,
    );
  });
});
