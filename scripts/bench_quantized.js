// Measures decoding with all weights resident, beside llama.cpp on the same files and threads.
// The weights are synthetic: Llama-3.2-1B's shape, filled with seeded random blocks.
// Run `npm test` once first.
//
//     node scripts/bench_quantized.js [--rounds 5] [--threads N] [Q8_0 Q4_0 Q4_K]
import { execFileSync } from 'node:child_process';
import { createCipheriv } from 'node:crypto';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';

import { encodeGguf, startLlamaCpp } from '../test/support/gguf.js';

const LEAST_RATIO = 0.7;
const PROMPT = Array.from({ length: 32 }, (_, index) => 1000 + index);
const TOKENS = 65;
const [VOCABULARY, WIDTH, MLP_WIDTH, LAYERS, HEADS, KV_HEADS] = [128_256, 2048, 8192, 16, 32, 8];

/** Each block starts with `scales`, in float16, which keep its weights near zero and of a usual size. */
const FORMATS = {
  Q8_0: { type: 8, size: 32, bytes: 34, scales: [0x0c00] },
  Q4_0: { type: 2, size: 32, bytes: 18, scales: [0x1c00] },
  Q4_K: { type: 12, size: 256, bytes: 144, scales: [0x0400, 0x0f80] },
};

function tensorsOf({ type, size, bytes: blockBytes, scales }) {
  const random = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16));
  const matrix = (name, ...shape) => {
    const bytes = random.update(Buffer.alloc(((shape[0] * shape[1]) / size) * blockBytes));
    for (let start = 0; start < bytes.length; start += blockBytes) {
      // A random sign, so that codes whose mean is not zero give weights whose mean is.
      const sign = (bytes[start] & 1) << 15;
      for (const [n, scale] of scales.entries()) bytes.writeUInt16LE(sign | scale, start + 2 * n);
    }
    return { name: `${name}.weight`, type, shape, bytes };
  };
  const ones = Buffer.from(new Float32Array(WIDTH).fill(1).buffer);
  const norm = (name) => ({ name: `${name}.weight`, type: 0, shape: [WIDTH], bytes: ones });
  const kvWidth = (WIDTH / HEADS) * KV_HEADS;
  const layers = Array.from({ length: LAYERS }, (_, layer) => [
    norm(`blk.${layer}.attn_norm`),
    matrix(`blk.${layer}.attn_q`, WIDTH, WIDTH),
    matrix(`blk.${layer}.attn_k`, kvWidth, WIDTH),
    matrix(`blk.${layer}.attn_v`, kvWidth, WIDTH),
    matrix(`blk.${layer}.attn_output`, WIDTH, WIDTH),
    norm(`blk.${layer}.ffn_norm`),
    matrix(`blk.${layer}.ffn_gate`, MLP_WIDTH, WIDTH),
    matrix(`blk.${layer}.ffn_up`, MLP_WIDTH, WIDTH),
    matrix(`blk.${layer}.ffn_down`, WIDTH, MLP_WIDTH),
  ]);
  return [matrix('token_embd', VOCABULARY, WIDTH), ...layers.flat(), norm('output_norm')];
}

function writeModel(path, format) {
  const byte = (value) => `<0x${value.toString(16).toUpperCase().padStart(2, '0')}>`;
  const token = (_, id) => ['<unk>', '<s>', '</s>'][id] ?? (id < 259 ? byte(id - 3) : `▁w${id}`);
  const metadata = {
    'general.architecture': 'llama',
    'llama.block_count': LAYERS,
    'llama.context_length': 256,
    'llama.embedding_length': WIDTH,
    'llama.feed_forward_length': MLP_WIDTH,
    'llama.attention.head_count': HEADS,
    'llama.attention.head_count_kv': KV_HEADS,
    'llama.attention.layer_norm_rms_epsilon': 1e-5,
    'tokenizer.ggml.model': 'llama',
    'tokenizer.ggml.tokens': Array.from({ length: VOCABULARY }, token),
    'tokenizer.ggml.scores': new Float32Array(VOCABULARY),
    'tokenizer.ggml.token_type': Int32Array.from({ length: VOCABULARY }, (_, id) =>
      id < 3 ? 3 : id < 259 ? 6 : 1,
    ),
  };
  return writeFile(path, encodeGguf(metadata, tensorsOf(format)));
}

/** Each loads a model, and gives the function that starts a greedy generation afresh. */
const ENGINES = {
  async rex(path) {
    const { Runtime } = await import('rex-framework');
    const runtime = await Runtime.load(path, {
      cache: { maxMemoryCacheBytes: '2GB', maxLocalFractionOfModel: 1 },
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

/** Tokens a second, for the prompt and after it. */
async function measure(generate, tokens) {
  const times = [performance.now()];
  const stream = generate();
  while (times.length <= tokens && !(await stream.next()).done) times.push(performance.now());
  await stream.return();
  if (times.length <= tokens) throw new Error('The model stopped early.');
  return {
    prompt: (1000 * PROMPT.length) / (times[1] - times[0]),
    decode: (1000 * (tokens - 1)) / (times.at(-1) - times[1]),
  };
}

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[Math.floor((values.length - 1) / 2)] + sorted[Math.floor(values.length / 2)]) / 2;
}

/** Each run has a process of its own, and the engines take turns to go first. */
function compare(path, { rounds, threads }) {
  const run = (engine) => {
    const args = [fileURLToPath(import.meta.url), '--engine', engine, '--threads', threads, path];
    const env = { ...process.env, OMP_NUM_THREADS: threads, MKL_NUM_THREADS: threads };
    return [engine, JSON.parse(execFileSync(process.execPath, args, { env }))];
  };
  const names = Object.keys(ENGINES);
  const results = Array.from({ length: Number(rounds) }, (_, round) =>
    Object.fromEntries((round % 2 === 0 ? names : names.toReversed()).map(run)),
  );
  const ratios = (phase) => results.map((result) => result.rex[phase] / result['llama.cpp'][phase]);
  const speed = (engine) => median(results.map((result) => result[engine].decode));
  return {
    'Rex, tokens/s': speed('rex'),
    'llama.cpp, tokens/s': speed('llama.cpp'),
    'decode ratio': median(ratios('decode')),
    lowest: Math.min(...ratios('decode')),
    highest: Math.max(...ratios('decode')),
    'prompt ratio': median(ratios('prompt')),
  };
}

async function report(names, options) {
  const unknown = names.find((name) => !Object.hasOwn(FORMATS, name));
  if (unknown) throw new Error(`${unknown} is not one of ${Object.keys(FORMATS).join(', ')}.`);
  const folder = await mkdtemp(join(tmpdir(), 'rex-bench-'));
  const table = {};
  try {
    for (const name of names) {
      const path = join(folder, 'model.gguf');
      await writeModel(path, FORMATS[name]);
      const row = compare(path, options);
      if (row['decode ratio'] < LEAST_RATIO) process.exitCode = 1;
      table[name] = Object.fromEntries(
        Object.entries(row).map(([key, value]) => [key, Number(value.toFixed(2))]),
      );
    }
  } finally {
    await rm(folder, { recursive: true });
  }
  console.log(
    `Medians of ${options.rounds} rounds on ${options.threads} threads, with synthetic weights:`,
  );
  console.table(table);
  if (process.exitCode) console.error(`Decoding is below ${LEAST_RATIO} × llama.cpp's speed.`);
}

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '5' },
    threads: { type: 'string', default: String(availableParallelism()) },
    engine: { type: 'string' },
  },
});
if (options.engine) {
  const generate = await ENGINES[options.engine](positionals[0], Number(options.threads));
  // The first generation brings the weights into memory.
  await measure(generate, 2);
  console.log(JSON.stringify(await measure(generate, TOKENS)));
} else {
  await report(positionals.length > 0 ? positionals : Object.keys(FORMATS), options);
}
