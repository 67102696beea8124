import { expect } from 'chai';

import { TileCache } from '#lib/residency/cache.js';

import { load, reference } from '../support/references.js';
import { startServer } from '../support/server.js';

/** Which of the letters were in a cache of two tiles when they were asked for. */
function hitsOf(policy, letters, weights = [0.5, 0.3, 0.2]) {
  const tiles = Object.fromEntries([...letters].map((letter) => [letter, { bytes: 64 }]));
  const plan = { cacheStart: 0, poolBytes: 128, steps: [{ tiles: Object.values(tiles) }] };
  const [weightedAlpha, weightedBeta, weightedGamma] = weights;
  const present = new Set();
  const cache = new TileCache(
    plan,
    { policy, weightedAlpha, weightedBeta, weightedGamma },
    (_home, tile) => present.delete(tile),
  );
  const use = (letter) => {
    const wasThere = present.has(tiles[letter]);
    if (cache.acquire(tiles[letter]) !== undefined) present.add(tiles[letter]);
    cache.release(tiles[letter]);
    return wasThere ? letter : '.';
  };
  return [...letters].map(use).join('');
}

describe('cache policies', () => {
  it('evict by recency, by frequency, or by a weighted mix', () => {
    expect(hitsOf('lru', 'aaabcbca')).to.equal('.aa..bc.');
    expect(hitsOf('lfu', 'aaabcbca')).to.equal('.aa..b.a');
    expect(hitsOf('lfu', 'abccccb')).to.equal('.....cb');
    expect(hitsOf('weighted_utility', 'aaaabccca', [1, 0, 0])).to.equal('.aaa...c.');
    expect(hitsOf('weighted_utility', 'aaaabccca', [0, 1, 0]).at(-1)).to.equal('a');
  });

  it("give the same tokens, for more bytes than the optimal one by the server's count", async () => {
    const { folder, prompt, greedy } = reference('llama-5/bf16-tied');
    const share = {};
    for (const policy of ['optimal', 'lru', 'lfu', 'weighted_utility']) {
      const server = await startServer(folder);
      const { ids, metrics } = await (
        await load(server.url, { cache: { policy } })
      ).generate(prompt, { maxTokens: 12 });
      expect(ids).to.deep.equal(greedy);
      expect(metrics.peakResidentBytes).to.be.at.most(metrics.budgetBytes);
      share[policy] = server.bytesSent / 12 / metrics.modelBytes;
    }
    // On a repeating order, LRU evicts each tile just before it is due.
    expect(share.lru).to.be.above(0.99);
    for (const policy of ['lfu', 'weighted_utility'])
      expect(share[policy], policy).to.be.within(share.optimal - 0.01, 0.95);
  });
});

describe('scheduler modes', () => {
  it('differ in that sequential neither merges requests nor fetches for the next pass', async () => {
    const requestsOf = async (schedulerMode, maxTokens) => {
      const runtime = await load(reference('llama-5/bf16-tied').folder, {
        scheduler: { schedulerMode },
      });
      return (await runtime.stream([1], { maxTokens }).next(),
      await runtime.generate([1], { maxTokens: 1 })).metrics;
    };
    const [alone, afterPause] = [
      await requestsOf('sequential', 1),
      await requestsOf('sequential', 9),
    ];
    expect(afterPause.bytesFetched).to.equal(alone.bytesFetched);
    expect((await requestsOf('graph', 9)).requests).to.be.below(
      (await requestsOf('graph', 1)).requests,
    );
    expect((await requestsOf('graph', 1)).requests).to.be.below(alone.requests);
  });
});
