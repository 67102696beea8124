// Every kind of text file that people write for Rex, saved in every way that they save them.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect } from 'chai';

import { DEMO_MODEL } from '../support/api.js';
import { scratchFolder } from '../support/cleanup.js';
import { converted } from '../support/conversions.js';
import { chatModel } from '../support/chat.js';
import { rex } from '../support/processes.js';
import { copyOf, editJson, reference } from '../support/references.js';

const asWindows = (text) => `\ufeff${text}`.replaceAll('\n', '\r\n');
const SAVINGS = {
  'UTF-8 with a mark, CRLF and blank lines': (text) =>
    Buffer.from(asWindows(`\n${text.replaceAll('\n', '\n \n')}\n`)),
  'UTF-16, as Notepad has it': (text) => Buffer.from(asWindows(text), 'utf16le'),
  'big-endian UTF-16 with no mark, and CR': (text) =>
    Buffer.from(text.replaceAll('\n', '\r'), 'utf16le').swap16(),
};
const GENERATING = ['--max-tokens', '3', '--temperature', '0', '--max-local-fraction', '1'];
const indented = (path) => JSON.stringify(JSON.parse(readFileSync(path, 'utf8')), null, 1);

function oddPath(name) {
  const folder = join(scratchFolder(), "l'été #1 100% [a]?");
  mkdirSync(folder);
  return join(folder, name);
}

/** Each has an accent in its text. `run` gives the result, and all that was printed. */
const FILES = {
  async 'a manifest'() {
    const path = join(
      await converted(DEMO_MODEL, { output: oddPath('model'), modelId: 'modèle' }),
      'manifest.json',
    );
    return { path, text: indented(path), run: () => rex(['inspect', path]) };
  },
  'config.json'() {
    const folder = copyOf('trained/demo');
    const path = join(folder, 'config.json');
    editJson(path, { _name_or_path: 'modèle' });
    return {
      path,
      text: indented(path),
      run: () => rex(['run', folder, '--ids', '5,6', ...GENERATING]),
    };
  },
  'a settings file'() {
    const path = oddPath('rex.yaml');
    const text = '# Réglages\ncache:\n  max_memory_cache_bytes: 1MB\n';
    return { path, text, run: () => rex(['inspect', DEMO_MODEL, '--config', path]) };
  },
  'a list of texts'() {
    const [path, output] = [oddPath('texts.txt'), oddPath('vectors.npy')];
    const args = ['embed', reference('bert/f32').folder, '--input', path, '--output', output];
    return { path, output, text: 'un café\ntwo teas\n', run: () => rex(args) };
  },
  'a list of prompts'() {
    const [path, args] = [oddPath('prompts.txt'), ['chat', chatModel(), ...GENERATING]];
    return {
      path,
      text: 'un café\ntwo teas\n',
      run: () => rex(args, { input: readFileSync(path) }),
    };
  },
  'batch input'() {
    const [path, output] = [oddPath('in.jsonl'), oddPath('out.jsonl')];
    const args = ['batch', DEMO_MODEL, '--input', path, '--output', output, ...GENERATING];
    return {
      path,
      output,
      text: '{"prompt": "un café"}\n{"prompt": "two teas"}\n',
      run: () => rex(args),
    };
  },
};

describe('files as people save them', () => {
  for (const [name, prepare] of Object.entries(FILES)) {
    it(`give the clean result, or name a legacy code page: ${name}`, async () => {
      const { path, text, output, run } = await prepare();
      const resultOf = async (bytes) => {
        writeFileSync(path, bytes);
        const { code, stdout, stderr } = await run();
        if (code !== 0) return { code, result: stderr };
        // Blank lines count in a batch's line numbers.
        return {
          code,
          result: output ? readFileSync(output, 'latin1').replace(/"line":\d+/g, '') : stdout,
        };
      };
      const clean = await resultOf(text);
      expect(clean.code, clean.result).to.equal(0);
      for (const [saving, save] of Object.entries(SAVINGS)) {
        expect(await resultOf(save(text)), saving).to.deep.equal(clean);
      }
      const { result } = await resultOf(Buffer.from(text, 'latin1'));
      expect(result)
        .to.match(/not valid UTF-8.*Save it as UTF-8/)
        .and.to.match(/line \d/i);
    });
  }
});
