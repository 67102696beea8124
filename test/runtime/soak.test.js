import { expect } from 'chai';

import { scratchFolder } from '../support/cleanup.js';
import { converted } from '../support/conversions.js';
import { startProgram } from '../support/processes.js';
import { reference } from '../support/references.js';
import { startServer } from '../support/server.js';

const CYCLES = 200;

(process.platform === 'linux' ? describe : describe.skip)('a long life', () => {
  it(`of ${CYCLES} loads, generations, aborts and closes is flat, by the system's count`, async () => {
    const { folder, prompt, greedy } = reference('llama-5/bf16-tied');
    const [plain, chunked] = [
      await startServer(folder),
      await startServer(await converted(folder, { compression: 'zstd' })),
    ];
    const disk = { cache: { diskDir: scratchFolder(), maxMemoryCacheBytes: 60_000 } };
    const ways = [
      [plain.url],
      [chunked.url],
      [folder],
      [plain.url, disk],
      [folder, { draft: 'self', cache: { maxLocalFractionOfModel: 0.9 } }],
    ];
    const job = JSON.stringify({ cycles: CYCLES, ways, prompt });
    const { stdout, stderr } = await startProgram(process.execPath, [
      '--expose-gc',
      'test/runtime/soak.js',
      job,
    ]).exited;
    expect(stderr).to.equal('');

    const samples = JSON.parse(stdout);
    expect(samples.map(({ ids, stopped }) => ({ ids, stopped }))).to.deep.equal(
      Array(CYCLES).fill({ ids: greedy.slice(0, 2), stopped: true }),
    );
    // The least of a stretch is what could not be let go.
    const least = (name, end) =>
      Math.min(...samples.slice(end - 25, end).map((sample) => sample[name]));
    const growthOf = (name) => least(name, CYCLES) - least(name, 75);
    expect([growthOf('threads'), growthOf('descriptors')]).to.deep.equal([0, 0]);
    expect(growthOf('heap')).to.be.below(2e6);
    // Had those 125 runtimes kept only their weights, that would be 15 MB.
    expect(growthOf('rss')).to.be.below(10e6);
  });
});
