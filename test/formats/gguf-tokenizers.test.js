import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect } from 'chai';
import fc from 'fast-check';

import { inMemory } from '#lib/formats/derived-files.js';
import { readHeader } from '#lib/formats/gguf/header.js';
import { openCheckpoint } from '#lib/formats/open-checkpoint.js';
import { Tokenizer } from '#lib/runtime/tokenizer.js';

import { disposeLater, scratchFolder } from '../support/cleanup.js';
import { storageContext } from '../support/folders.js';
import { encodeGguf, startLlamaCpp } from '../support/gguf.js';
import { reference } from '../support/references.js';

const TEXTS = [
  '',
  "The quick brown fox doesn’t jump; it's 2024, and I'VE paid $1,234,567.89.",
  'Où est la gare ? Привет, мир! 火车站在哪里？ こんにちは 안녕하세요 مرحبا بالعالم नमस्ते ไทย Γειά',
  '😀👩‍👩‍👧‍👦🇯🇵 👍🏽 ❤️ 𝕏𠀀',
  'def add(a, b):\n\t"""Sum."""\n    return a + b  # ok\r\n\r\nconst x = [1, 2].map((n) => n ** 2);\n',
  `${' '.repeat(37)}indented${'\n'.repeat(5)}${'='.repeat(70)} `,
];
const FRAGMENTS = [
  ...[
    'Hello',
    'world',
    'camelCase',
    'HTTPServer',
    ' ',
    '  ',
    '\n',
    '\r\n',
    '\t',
    "'s",
    "'S",
    '...',
    '/',
    '$&',
    '—',
  ],
  ...[
    '__proto__',
    '1',
    '4567',
    '٣٤',
    '½',
    'é',
    'e\u0301',
    'ΟΔΟΣ',
    'İ',
    'ß',
    '中文',
    '𠀀',
    '한국어',
    'हिन्दी',
    '😀',
  ],
  ...[
    '👩\u200d👧',
    '\u00a0',
    '\u0085',
    '\ufeff',
    '\u200b',
    '\u2028',
    '▁',
    '<s>',
    '</s>',
    '<|im_end|>',
    '<|endoftext|>',
  ],
  ...['<|end|>', '<|eot_id|>'],
];
const MIXED = fc
  .sample(fc.array(fc.constantFrom(...FRAGMENTS), { maxLength: 8 }), { seed: 1, numRuns: 500 })
  .map((parts) => parts.join(''));

describe("a GGUF file's tokenizer", () => {
  let llama;
  before(async () => (llama = await startLlamaCpp({ logLevel: 'fatal' })));
  after(() => llama.dispose());

  const vocabulary = (name) => join(reference('quantized').folder, `${name}.gguf`);

  async function expectSameIds(modelPath, disputed) {
    const texts = [...TEXTS, ...MIXED].filter((text) => !disputed?.test(text));
    const peer = disposeLater(await llama.loadModel({ modelPath, vocabOnly: true }));
    const { files } = disposeLater(await openCheckpoint(modelPath, storageContext()));
    const tokenizer = await Tokenizer.load(files);
    const start = peer.tokens.shouldPrependBosToken ? [peer.tokens.bos] : [];
    for (const text of texts) {
      expect(tokenizer.encode(text), JSON.stringify(text)).to.deep.equal([
        ...start,
        ...peer.tokenize(text, true),
      ]);
    }
    for (const text of TEXTS) expect(tokenizer.decode(tokenizer.encode(text))).to.equal(text);
  }

  /** A real vocabulary under other settings, for the families that have none at hand. */
  async function variantOf(name, changes) {
    const fields = (await readHeader(inMemory(readFileSync(vocabulary(name)), name))).metadata;
    const metadata = Object.fromEntries(fields.keys().map((key) => [key, fields.raw(key)]));
    const key = 'tokenizer.ggml';
    const typed = {
      [`${key}.token_type`]: Int32Array.from(metadata[`${key}.token_type`]),
      [`${key}.scores`]: metadata[`${key}.scores`] && Float32Array.from(metadata[`${key}.scores`]),
    };
    const path = join(scratchFolder(), 'variant.gguf');
    writeFileSync(path, Buffer.concat(encodeGguf({ ...metadata, ...typed, ...changes })));
    return path;
  }

  it("gives llama.cpp's ids for SmolLM2", () =>
    expectSameIds(join(reference('quantized/smollm2').folder, 'model.gguf')));

  // Where llama.cpp departs from the tokenizer that a model was trained with, Rex does not follow.
  for (const [name, disputed] of [
    ['llama-spm'],
    ['llama-bpe'],
    // It takes Qwen's ordinary token </s> for a marker.
    ['qwen2', /<\/s>/],
    // It strips only ASCII spaces after a marker.
    ['phi-3', />\s*[\x85\xa0\u2028]/],
  ]) {
    it(`gives llama.cpp's ids for ${name}`, () => expectSameIds(vocabulary(name), disputed));
  }

  it("gives llama.cpp's ids with no space in front, as Gemma has it", async () => {
    await expectSameIds(await variantOf('llama-spm', { 'tokenizer.ggml.add_space_prefix': false }));
  });

  for (const pre of ['default', 'gpt-2', 'dbrx', 'gpt-4o', 'tekken']) {
    it(`gives llama.cpp's ids when it splits as ${pre}`, async () => {
      // In the last two, llama.cpp knows no combining marks, and no case outside ASCII.
      const disputed = /4o|tekken/.test(pre) ? /\p{M}|[İΟß]|é[A-Zİ]/u : undefined;
      await expectSameIds(await variantOf('gpt-2', { 'tokenizer.ggml.pre': pre }), disputed);
    });
  }
});
