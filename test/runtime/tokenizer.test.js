import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect } from 'chai';
import fc from 'fast-check';

import { TextStream } from '#lib/runtime/text-stream.js';
import { Tokenizer } from '#lib/runtime/tokenizer.js';

import { expectError } from '../support/assertions.js';
import { scratchFolder } from '../support/cleanup.js';
import { openFolder } from '../support/folders.js';
import { forAll } from '../support/properties.js';
import { reference } from '../support/references.js';

const tokenizerIn = async (folder) => Tokenizer.load((await openFolder(folder)).folder);

function streamed(tokenizer, prompt, ids, stops = []) {
  const stream = new TextStream(tokenizer, prompt, stops);
  const pieces = [];
  for (const id of ids) if (!stream.hasStopped) pieces.push(stream.push(id));
  return [...pieces, stream.finish()];
}

describe('the tokenizer', () => {
  for (const name of ['smollm2', 'minilm', 'demo']) {
    it(`gives transformers' ids on mixed scripts, spaces and emoji: ${name}`, async () => {
      const { folder, tokenSamples } = reference(`trained/${name}`);
      const tokenizer = await tokenizerIn(folder);
      for (const { text, ids } of tokenSamples) {
        expect(tokenizer.encode(text), JSON.stringify(text)).to.deep.equal(ids);
      }
    });
  }

  it('is refused if its file is not one', async () => {
    const folder = scratchFolder();
    writeFileSync(join(folder, 'tokenizer.json'), '{"model": 3}');
    await expectError(tokenizerIn(folder), 'REX_BAD_FILE', /not a usable tokenizer/);
  });
});

describe('streamed text', () => {
  const texts = fc
    .array(fc.constantFrom('a', 'b', ' ', 'é', '中', '😀', 'the'), { maxLength: 20 })
    .map((parts) => parts.join(''));

  it('never splits a character, and ends before the first stop string', async () => {
    const tokenizer = await tokenizerIn(reference('trained/demo').folder);
    await forAll(
      [texts, texts, fc.constantFrom('ab', '😀中', 'he ', 'none')],
      (prompt, text, stop) => {
        const pieces = streamed(tokenizer, tokenizer.encode(prompt), tokenizer.encode(text), [
          stop,
        ]);
        expect(pieces.join('')).to.equal(text.split(stop)[0]);
        expect(pieces.filter((piece) => !piece.isWellFormed())).to.deep.equal([]);
      },
    );
  });

  it('keeps the spaces that a token has only after another', async () => {
    const tokenizer = await tokenizerIn(reference('trained/minilm').folder);
    const [, first, ...rest] = tokenizer.encode('one two [SEP] three');
    expect(streamed(tokenizer, [first], rest).join('')).to.equal(' two three');
  });
});
