import { join } from 'node:path';

import { expect } from 'chai';

import { int64, load, reference } from '../support/references.js';
import { startServer } from '../support/server.js';

function perplexityOf({ shape: [, , vocabulary], data }, ids) {
  let loss = 0;
  for (const [position, next] of ids.slice(1).entries()) {
    const row = data.subarray(position * vocabulary, (position + 1) * vocabulary);
    loss += Math.log(row.reduce((total, logit) => total + Math.exp(logit - row[next]), 0));
  }
  return Math.exp(loss / (ids.length - 1));
}

describe("SmolLM2's GGUF file", () => {
  it('answers a question over HTTP, under the 40% cap', async () => {
    const { url } = await startServer(reference('quantized/smollm2').folder);
    const runtime = await load(`${url}/model.gguf`);
    const question = [{ role: 'user', content: 'What is the capital of France?' }];
    const { text, finishReason, metrics } = await runtime.generate(question, { maxTokens: 40 });
    expect(text).to.match(/^The capital of France is Paris\./);
    expect(finishReason).to.equal('stop');
    expect(metrics.modelBytes).to.be.within(96e6, 98.4e6);
    expect(metrics.peakResidentBytes).to.be.at.most(0.4 * metrics.modelBytes);
  });

  it("has transformers' perplexity", async () => {
    const { folder, ids, perplexity } = reference('quantized/smollm2');
    const { outputs } = await (
      await load(join(folder, 'model.gguf'))
    ).run({ input_ids: int64([ids]) });
    expect(perplexityOf(outputs.logits, ids) / perplexity).to.be.closeTo(1, 1e-4);
  });
});
