import { expect } from 'chai';

import { expectError } from '../support/assertions.js';
import { converted } from '../support/conversions.js';
import { startRexServe, startScript, waitFor } from '../support/processes.js';
import { load, reference } from '../support/references.js';
import { NEVER, startServer } from '../support/server.js';

const RANDOM = 'llama-5/bf16-tied';

/** A runtime in the middle of a pass, waiting on a server that has stopped answering. */
async function stuckInPass(signal) {
  const model = reference(RANDOM);
  const server = await startServer(model.folder);
  const runtime = await load(server.url);
  server.intercept = () => (server.requests.length > 30 ? NEVER : undefined);
  const outcome = runtime.generate(model.prompt, { signal }).catch((error) => error);
  await waitFor(() => server.requests.length > 30);
  return { ...model, server, runtime, outcome };
}

async function runToEnd(body, options) {
  const source = `import { Runtime } from 'rex-framework';\n${body}`;
  const { code, signal, stdout, stderr } = await startScript(source, options).exited;
  expect({ signal, stderr }).to.deep.equal({ signal: null, stderr: '' });
  return { code, stdout };
}

describe('stopping in the middle of a pass', () => {
  it('by abort rejects with its reason, and the runtime still gives right answers', async () => {
    const controller = new AbortController();
    const { server, runtime, outcome, prompt, greedy } = await stuckInPass(controller.signal);
    controller.abort('enough');
    expect(await outcome).to.equal('enough');
    server.intercept = () => undefined;
    expect((await runtime.generate(prompt, { maxTokens: 12 })).ids).to.deep.equal(greedy);
  });

  it('by close ends the running, the waiting and the later calls', async () => {
    const { runtime, outcome } = await stuckInPass();
    const waiting = runtime.generate([1]).catch((error) => error);
    await Promise.all([runtime.close(), runtime.close()]);
    expect([(await outcome).code, (await waiting).code]).to.deep.equal([
      'REX_CLOSED',
      'REX_CLOSED',
    ]);
    await expectError(runtime.generate([1]), 'REX_CLOSED');
  });

  it('by close ends a stream that is paused between tokens', async () => {
    const runtime = await load(reference(RANDOM).folder);
    const tokens = runtime.stream([1]);
    await tokens.next();
    await runtime.close();
    await expectError(tokens.next(), 'REX_CLOSED');
  });

  it('at any step leaves the pool sound for the next call', async () => {
    const { folder, prompt, greedy } = reference(RANDOM);
    const { url } = await startServer(folder);
    for (let step = 1; step < 100; step += 7) {
      const [runtime, controller] = [await load(url), new AbortController()];
      let reports = 0;
      const onProgress = () => ++reports === step && controller.abort('enough');
      const { signal } = controller;
      expect(
        await runtime.generate(prompt, { signal, onProgress }).catch((error) => error),
      ).to.equal('enough');
      expect((await runtime.generate(prompt, { maxTokens: 3 })).ids).to.deep.equal(
        greedy.slice(0, 3),
      );
    }
  });

  it('also stops a load', async () => {
    const server = await startServer(reference(RANDOM).folder, () => NEVER);
    const controller = new AbortController();
    const outcome = load(server.url, { signal: controller.signal }).catch((error) => error);
    await waitFor(() => server.requests.length);
    controller.abort('enough');
    expect(await outcome).to.equal('enough');
  });
});

describe('the process', () => {
  const smollm2 = () => JSON.stringify(reference('trained/smollm2').folder);

  it('exits by itself, even if the runtime is never closed and a stream is left open', async () => {
    const { url } = await startServer(reference(RANDOM).folder);
    const { code, stdout } = await runToEnd(`
      const runtime = await Runtime.load('${url}');
      await runtime.stream([1]).next();
      console.log('done');`);
    expect({ code, stdout }).to.deep.equal({ code: 0, stdout: 'done\n' });
  });

  it('exits by itself too with codec threads and WebSockets left open', async () => {
    const { url } = await startRexServe(
      await converted(reference(RANDOM).folder, { compression: 'zstd' }),
    );
    const { code } = await runToEnd(
      `await (await Runtime.load('${url.replace('http', 'ws')}')).stream([1]).next();`,
    );
    expect(code).to.equal(0);
  });

  it("takes little more for a long prompt than its KV cache, by the system's count", async () => {
    const { stdout } = await runToEnd(`
      const runtime = await Runtime.load(${smollm2()}, { scheduler: { maxActivationBytes: '32MB' } });
      await runtime.generate([1], { maxTokens: 4 });
      const before = process.memoryUsage.rss();
      const { metrics } = await runtime.generate(Array(2500).fill(1), { maxTokens: 1 });
      console.log(1024 * process.resourceUsage().maxRSS - before - metrics.kvCacheBytes);`);
    // The activations, the blocks kept for reuse, and the BLAS's own buffers.
    expect(Number(stdout)).to.be.within(0, 32e6 + 34e6 + 34e6);
  });

  it('can be ended by process.exit() while an operator runs', async () => {
    const { code } = await runToEnd(`
      const runtime = await Runtime.load(${smollm2()});
      await runtime.generate(Array(500).fill(1), { onProgress: ({ doneBytes }) => doneBytes > 3e7 && process.exit(7) });`);
    expect(code).to.equal(7);
  });

  it('outlives a worker thread that is terminated in a pass', async () => {
    const work = `
      import('rex-framework').then(async ({ Runtime }) => {
        const { parentPort } = await import('node:worker_threads');
        const runtime = await Runtime.load(${smollm2()});
        await runtime.generate(Array(500).fill(1), { onProgress: ({ doneBytes }) => doneBytes > 3e7 && parentPort.postMessage(0) });
      });`;
    const { code, stdout } = await runToEnd(`
      import { once } from 'node:events';
      import { Worker } from 'node:worker_threads';
      for (const round of [1, 2]) {
        const worker = new Worker(${JSON.stringify(work)}, { eval: true });
        await once(worker, 'message');
        await worker.terminate();
      }
      console.log((await (await Runtime.load(${smollm2()})).generate([1], { maxTokens: 1 })).ids.length);`);
    expect({ code, stdout }).to.deep.equal({ code: 0, stdout: '1\n' });
  });

  (process.platform === 'linux' ? it : it.skip)(
    "keeps no memory, thread or descriptor of closed runtimes, by the system's count",
    async () => {
      const { url } = await startServer(reference('trained/smollm2').folder);
      const { stdout } = await runToEnd(
        `import { readdirSync } from 'node:fs';
      import { setTimeout } from 'node:timers/promises';
      const kept = [], samples = [];
      for (let round = 0; round < 12; round++) {
        const runtime = await Runtime.load('${url}');
        const controller = new AbortController();
        const stop = () => (round % 2 ? runtime.close() : controller.abort());
        const input_ids = { dtype: 'int64', shape: [1, 20], data: Array(20).fill(1) };
        const onProgress = ({ doneBytes }) => doneBytes > 2e8 && stop();
        const stopped = await runtime.run({ input_ids }, { signal: controller.signal, onProgress }).then(() => false, () => true);
        await runtime.close();
        kept.push(runtime);
        gc();
        await setTimeout(100);
        const count = (name) => readdirSync('/proc/self/' + name).length;
        samples.push({ stopped, rss: process.memoryUsage.rss(), threads: count('task'), descriptors: count('fd') });
      }
      console.log(JSON.stringify(samples));`,
        { nodeFlags: ['--expose-gc'] },
      );
      const samples = JSON.parse(stdout);
      const [early, last] = [samples[2], samples.at(-1)];
      expect(samples.filter(({ stopped }) => !stopped)).to.deep.equal([]);
      expect(last).to.include({ threads: early.threads, descriptors: early.descriptors });
      // Each of those nine runtimes held about 80 MB of weights, and is still referenced.
      expect(last.rss - early.rss).to.be.below(80e6);
    },
  );
});
