// One suite for every store.
import { randomBytes } from 'node:crypto';
import { mkdirSync, renameSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

import { expect } from 'chai';

import { serveFolder } from '#lib/serve/file-server.js';

import { expectError } from '../support/assertions.js';
import { disposeLater, scratchFolder } from '../support/cleanup.js';
import { openFolder, readRange } from '../support/folders.js';
import { itWithNginx, startNginx } from '../support/nginx.js';

const STORES = [
  ['a path', it, (dir) => dir],
  ['file://', it, (dir) => pathToFileURL(dir).href],
  [
    'rex serve',
    it,
    async (dir) => disposeLater(await serveFolder({ dir, host: '127.0.0.1', port: 0 })).url,
  ],
  ['nginx', itWithNginx, async (dir) => (await startNginx(dir)).url],
];
const CONTENT = randomBytes(3_000_000);

for (const [name, test, locate] of STORES) {
  describe(`storage: ${name}`, () => {
    async function storeWith(files, settings) {
      const dir = scratchFolder();
      mkdirSync(join(dir, 'inner'));
      for (const [key, content] of Object.entries(files)) writeFileSync(join(dir, key), content);
      return { dir, ...(await openFolder(await locate(dir), settings)) };
    }

    test('reads a range into several buffers, and counts it', async () => {
      const { folder, traffic } = await storeWith({ file: CONTENT });
      const file = await folder.open('file');
      const targets = [3, 0, 2_000_000, 70_001].map((length) => Buffer.alloc(length));
      await file.read(929_996, targets);
      expect(file.size).to.equal(CONTENT.length);
      expect(Buffer.concat(targets).equals(CONTENT.subarray(929_996))).to.equal(true);
      expect(traffic).to.include({ requests: 2, bytesFetched: 2_070_004 + file.head.length });
    });

    test('reads whole files, up to a limit', async () => {
      const { folder } = await storeWith({ file: CONTENT });
      expect(CONTENT.equals(await folder.readFile('file', CONTENT.length))).to.equal(true);
      await expectError(folder.readFile('file', CONTENT.length - 1), 'REX_BAD_FILE', /too large/);
    });

    test('reads empty and tiny files', async () => {
      const { folder } = await storeWith({ empty: '', tiny: 'ab' });
      expect((await folder.open('empty')).size).to.equal(0);
      expect(await folder.readFile('empty', 10)).to.have.length(0);
      expect([...(await folder.open('tiny')).head]).to.deep.equal([97, 98]);
    });

    test('takes odd names as they are', async () => {
      const keys = ['a b', 'a+b', 'a#b', 'a?b', 'a%20b', 'é中', 'inner/x'];
      const { folder } = await storeWith(Object.fromEntries(keys.map((key) => [key, key])));
      for (const key of keys) {
        expect(Buffer.from(await folder.readFile(key, 99)).toString()).to.equal(key);
      }
    });

    test('refuses a missing file, a range past the end, and a name that leads outside', async () => {
      const { folder } = await storeWith({ file: 'abc' });
      await expectError(folder.open('other'), 'REX_NOT_FOUND', /other/);
      await expectError(readRange(await folder.open('file'), 2, 2), 'REX_BAD_FILE', /cut off/);
      for (const key of [
        '../file',
        'inner/../file',
        '/file',
        '..\\file',
        'http://127.0.0.1/file',
      ]) {
        await expectError(folder.open(key), 'REX_BAD_FILE', /leads outside/);
      }
    });

    test('notices a file that is overwritten, replaced or cut short', async () => {
      const { dir, folder } = await storeWith({ a: 'old', b: 'old', c: 'old', d: 'new' });
      for (const key of 'abc') utimesSync(join(dir, key), 1000, 1000);
      const files = await Promise.all([...'abc'].map((key) => folder.open(key)));
      writeFileSync(join(dir, 'a'), 'new');
      renameSync(join(dir, 'd'), join(dir, 'b'));
      writeFileSync(join(dir, 'c'), 'o');
      for (const file of files) await expectError(readRange(file, 1, 2), 'REX_FILE_CHANGED');
    });

    test('asks for nothing that could pass the fetch limit', async () => {
      const { folder, traffic } = await storeWith({ file: CONTENT }, { maxFetchBytes: 1256 });
      const file = await folder.open('file');
      await readRange(file, 0, 1000);
      await expectError(readRange(file, 0, 1), 'REX_FETCH_LIMIT');
      expect(traffic).to.include({ requests: 2, bytesFetched: 1256 });
    });

    test('writes, replaces and removes files, or says that it cannot', async () => {
      const { folder } = await storeWith({});
      if (name === 'rex serve') {
        return void (await expectError(folder.write('a', CONTENT), 'REX_UNSUPPORTED', /PUT/));
      }
      for (const content of [CONTENT, Buffer.from('short')]) {
        await folder.write('new/a b', content);
        expect(content.equals(await folder.readFile('new/a b', 1e7))).to.equal(true);
      }
      await folder.remove('new/a b');
      await folder.remove('new/a b');
      await expectError(folder.open('new/a b'), 'REX_NOT_FOUND');
    });

    test('rejects with the reason for an abort', async () => {
      const file = await (await storeWith({ file: CONTENT })).folder.open('file');
      const controller = new AbortController();
      const reading = readRange(file, 0, CONTENT.length, controller.signal).catch((error) => error);
      controller.abort('enough');
      expect(await reading).to.equal('enough');
    });
  });
}
