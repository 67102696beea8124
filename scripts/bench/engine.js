// Times a generation with all weights in memory: engine.js rex|llama.cpp MODEL THREADS TOKENS
// @ts-check
import { startLlamaCpp } from '../../test/support/gguf.js';

const PROMPT = Array.from({ length: 32 }, (_, index) => 1000 + index);
const [ENGINE = '', MODEL = ''] = process.argv.slice(2);
const [THREADS = 1, TOKENS = 2] = process.argv.slice(4).map(Number);

/** @typedef {() => AsyncGenerator<unknown, void>} Generate Starts a greedy generation afresh. */

/** @type {Record<string, (path: string, threads: number) => Promise<Generate>>} */
const ENGINES = {
  async rex(path) {
    const { Runtime } = await import('rex-framework');
    const runtime = await Runtime.load(path, {
      cache: { maxMemoryCacheBytes: '4GB', maxLocalFractionOfModel: 1 },
      observability: { logFormat: 'quiet' },
    });
    return () => runtime.stream(PROMPT, { maxTokens: TOKENS, temperature: 0 });
  },
  async 'llama.cpp'(path, threads) {
    const llama = await startLlamaCpp({ maxThreads: threads });
    const model = await llama.loadModel({ modelPath: path });
    const sequence = (await model.createContext({ contextSize: 256, threads })).getSequence();
    return async function* () {
      await sequence.clearHistory();
      yield* sequence.evaluate(PROMPT, { temperature: 0 });
    };
  },
};

/**
 * Tokens a second, for the prompt and after it.
 * @param {Generate} generate
 * @param {number} tokens
 */
async function measure(generate, tokens) {
  const [start, stream] = [performance.now(), generate()];
  let [count, firstAt] = [0, start];
  while (count < tokens && !(await stream.next()).done) {
    if (++count === 1) firstAt = performance.now();
  }
  const decode = (1000 * (tokens - 1)) / (performance.now() - firstAt);
  await stream.return();
  if (count < tokens) throw new Error('The model stopped early.');
  return { prompt: (1000 * PROMPT.length) / (firstAt - start), decode };
}

const generate = await ENGINES[ENGINE]?.(MODEL, THREADS);
if (!generate) throw new Error(`${ENGINE} is not one of ${Object.keys(ENGINES).join(', ')}.`);
// The first generation brings the weights into memory.
await measure(generate, 2);
console.log(JSON.stringify(await measure(generate, TOKENS)));
