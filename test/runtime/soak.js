// Loads, generates, aborts and closes, again and again, and prints what the process holds after each.
import { readdirSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';

import { Runtime } from 'rex-framework';

const { cycles, ways, prompt } = JSON.parse(process.argv[2]);
const count = (name) => readdirSync(`/proc/self/${name}`).length;
// As a server's would, it outlives them all.
const { signal } = new AbortController();

async function cycle(index) {
  const [model, options] = ways[index % ways.length];
  const runtime = await Runtime.load(model, {
    ...options,
    signal,
    observability: { logFormat: 'quiet' },
  });
  const { ids } = await runtime.generate(prompt, { maxTokens: 2, signal });
  const controller = new AbortController();
  let reports = 0;
  const stop = () => (index % 2 ? runtime.close() : controller.abort());
  const onProgress = () => ++reports === 1 + (index % 13) && stop();
  const outcome = await runtime
    .generate(prompt, { signal: controller.signal, onProgress })
    .catch((error) => error);
  await runtime.close();
  return { ids, stopped: outcome.code === 'REX_CLOSED' || outcome.name === 'AbortError' };
}

const samples = [];
for (let index = 0; index < cycles; index++) {
  const result = await cycle(index);
  globalThis.gc();
  await setTimeout(5);
  const { rss, heapUsed: heap } = process.memoryUsage();
  samples.push({ ...result, rss, heap, threads: count('task'), descriptors: count('fd') });
}
console.log(JSON.stringify(samples));
