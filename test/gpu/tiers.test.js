// Weights on the GPU, in memory and remote at once. `npm run test:gpu` runs this on a real one, and
// test/engine/cuda.test.js on the stand-in.
import { expect } from 'chai';

import { expectError } from '../support/assertions.js';
import { converted } from '../support/conversions.js';
import { expectAsTransformers } from '../support/decoders.js';
import { load, reference } from '../support/references.js';
import { startServer } from '../support/server.js';

const DENSE = 'llama-5/f32-shards';
const TIED = 'llama-5/bf16-tied';
const SPARSE = 'experts-5/mixtral';

/** The budgets are shares of the model. */
async function loadSplit(location, { device, host, fraction = 1, policy }) {
  const { modelBytes } = (await load(location)).info;
  const cache = {
    maxDeviceCacheBytes: Math.round(device * modelBytes),
    maxMemoryCacheBytes: Math.round(host * modelBytes),
    maxLocalFractionOfModel: fraction,
    policy,
  };
  return load(location, { cache });
}

describe("the GPU's tiers", () => {
  for (const name of [DENSE, TIED, SPARSE]) {
    for (const split of [
      { device: 0.3, host: 0.3 },
      { device: 0.2, host: 3 },
      { device: 3, host: 0.2 },
      { device: 0.3, host: 0.4, policy: 'lru' },
    ]) {
      it(`${name} gives transformers' results with ${JSON.stringify(split)}`, async () => {
        const expected = reference(name);
        const runtime = await loadSplit(expected.folder, split);
        expect(runtime.info.device).to.equal('cuda:0');
        const metrics = await expectAsTransformers(runtime, expected);
        expect(metrics.peakResidentBytes).to.be.at.most(metrics.budgetBytes);
      });
    }
  }

  it('runs a converted model', async () => {
    const expected = reference(SPARSE);
    const folder = await converted(expected.folder, { compression: 'zstd', chunkBytes: 8192 });
    await expectAsTransformers(await loadSplit(folder, { device: 0.3, host: 0.3 }), expected);
  });

  async function shareFetchedPerToken(split) {
    const { folder, prompt } = reference(TIED);
    const server = await startServer(folder);
    const runtime = await loadSplit(server.url, split);
    await runtime.generate(prompt, { maxTokens: 1 });
    const before = server.bytesSent;
    const { metrics } = await runtime.generate(prompt.slice(0, 1), { maxTokens: 4 });
    const { modelBytes, bytesPerPass } = runtime.info;
    const share = (server.bytesSent - before) / metrics.passes / modelBytes;
    expect(share, 'against what was announced').to.be.closeTo(bytesPerPass / modelBytes, 0.01);
    return share;
  }

  it("fetches less, by the server's count, for room in either place", async () => {
    const base = await shareFetchedPerToken({ device: 0.3, host: 0.3 });
    for (const more of [
      { device: 0.5, host: 0.3 },
      { device: 0.3, host: 0.5 },
    ]) {
      expect(await shareFetchedPerToken(more)).to.be.below(base - 0.05);
    }
    expect(await shareFetchedPerToken({ device: 3, host: 0.2 })).to.be.below(0.001);
  });

  it('keeps both together inside the fraction', async () => {
    expect(await shareFetchedPerToken({ device: 3, host: 3, fraction: 0.4 })).to.be.at.least(0.6);
  });

  it('is as good as new after a first pass that was stopped', async () => {
    const expected = reference(DENSE);
    for (const requests of [1, 3, 9]) {
      const server = await startServer(expected.folder);
      const runtime = await loadSplit(server.url, { device: 3, host: 0.2 });
      const [controller, start] = [new AbortController(), server.requests.length];
      server.intercept = () =>
        server.requests.length > start + requests ? controller.abort() : undefined;
      const stopped = await runtime
        .generate(expected.prompt, { signal: controller.signal })
        .catch((error) => error);
      expect(stopped.name).to.equal('AbortError');
      await expectAsTransformers(runtime, expected);
    }
  });

  it('shares passes, and checks a draft that the CPU makes', async () => {
    const { folder, prompt, greedy } = reference(TIED);
    const cache = { maxLocalFractionOfModel: 0.9 };
    const runtime = await load(folder, { draft: 'self', cache });
    const generate = () => runtime.generate(prompt, { maxTokens: greedy.length });
    for (const { ids } of await Promise.all([generate(), generate()])) {
      expect(ids).to.deep.equal(greedy);
    }
  });

  it('names the least that the device needs, which then works', async () => {
    const expected = reference(DENSE);
    const loadWith = (maxDeviceCacheBytes) =>
      load(expected.folder, { cache: { maxDeviceCacheBytes } });
    const { message } = await expectError(loadWith(1), 'REX_BUDGET_TOO_SMALL', /--device-budget/);
    await expectAsTransformers(await loadWith(Number(/to (\d+)/.exec(message)[1])), expected);
  });
});
