// One suite for every store. Where a store lacks an ability, the test is that it says so.
import { createHash, randomBytes } from 'node:crypto';
import { gzipSync } from 'node:zlib';

import { expect } from 'chai';
import { EnvHttpProxyAgent, request as fetchUrl } from 'undici';

import { expectError } from '../support/assertions.js';
import { disposeLater } from '../support/cleanup.js';
import { collect, openFolder, readRange, readText } from '../support/folders.js';
import { STORES } from '../support/stores.js';

const MiB = 2 ** 20;
const PART = 5 * MiB;
const LARGE = randomBytes(2 * PART + 1234);
const CONTENT = LARGE.subarray(0, 300_000);
const ODD_KEYS = ['a b', 'a+b', 'a#b', 'a?b', 'a%20b', "a'b&c=(d)*!;", 'é中😀', 'in ner/x'];
const FAST = { retryBaseDelaySeconds: 0.001 };

const expectSame = (actual, expected) =>
  expect(expected.equals(actual), 'the same bytes').to.equal(true);
const streamed = async (folder, key, options) =>
  Buffer.concat(await collect(folder.readStream(key, options)));
const keysOf = async (entries) => (await collect(entries)).map(({ key }) => key).sort();

async function* chunksOf(bytes, failure) {
  for (let start = 0; start < bytes.length; start += 700_001) {
    yield bytes.subarray(start, start + 700_001);
  }
  if (failure) await failure();
}

for (const { name, start, test, can, isCloud, forbidden = /^$/ } of STORES) {
  describe(`storage: ${name}`, () => {
    async function storeWith(files, settings) {
      const server = await start();
      for (const [key, content] of Object.entries(files)) await server.put(key, content);
      return { ...server, ...(await openFolder(server.location, { ...FAST, ...settings })) };
    }
    const oddKeys = ODD_KEYS.filter((key) => !forbidden.test(key));

    test('reads a range into several buffers, counts it, and keeps to the fetch limit', async () => {
      const { folder, traffic } = await storeWith({ file: CONTENT }, { maxFetchBytes: 207_260 });
      const file = await folder.open('file');
      const targets = [3, 0, 200_000, 7001].map((length) => Buffer.alloc(length));
      await file.read(92_996, targets);
      expect(file.size).to.equal(CONTENT.length);
      expectSame(Buffer.concat(targets), CONTENT.subarray(92_996));
      await expectError(readRange(file, 0, 1), 'REX_FETCH_LIMIT');
      expect(traffic).to.include({ requests: 2, bytesFetched: 207_004 + file.head.length });
    });

    test('reads ranges at and past the end', async () => {
      const { folder } = await storeWith({ file: 'abcde' });
      for (const [offset, expected] of [
        [4, 'e'],
        [3, 'de'],
        [5, ''],
        [99, ''],
      ]) {
        const [reader, target] = [folder.reader('file'), Buffer.alloc(10)];
        expect(target.toString('utf8', 0, await reader.read(offset, [target]))).to.equal(expected);
        expect(target.toString('utf8', 0, await reader.read(0, [target]))).to.equal('abcde');
        expect(String(await streamed(folder, 'file', { offset }))).to.equal(expected);
      }
      await expectError(readRange(await folder.open('file'), 4, 2), 'REX_BAD_FILE', /cut off/);
    });

    test('reads whole files up to a limit, and empty ones', async () => {
      const { folder, warnings } = await storeWith({ file: CONTENT, empty: '' });
      expectSame(await folder.readFile('file', CONTENT.length), CONTENT);
      await expectError(folder.readFile('file', CONTENT.length - 1), 'REX_BAD_FILE', /too large/);
      expect((await folder.open('empty')).size).to.equal(0);
      expect((await folder.stat('empty')).size).to.equal(0);
      expect(await folder.readFile('empty', 10)).to.have.length(0);
      expect(await streamed(folder, 'empty')).to.have.length(0);
      expect(warnings).to.deep.equal([]);
    });

    test('streams a file of many windows, or part of it', async () => {
      const { folder } = await storeWith({ file: LARGE });
      expectSame(await streamed(folder, 'file'), LARGE);
      expectSame(
        await streamed(folder, 'file', { offset: 7, length: PART }),
        LARGE.subarray(7, PART + 7),
      );
    });

    test('gives size, time and checksum', async () => {
      const { folder } = await storeWith({ file: CONTENT });
      const { size, modified, checksum } = await folder.stat('file');
      expect(size).to.equal(CONTENT.length);
      if (!can('pin')) expect(modified).to.be.instanceOf(Date);
      const expected = can('verify')
        ? createHash(checksum.algorithm).update(CONTENT).digest('hex')
        : undefined;
      expect(checksum?.hex).to.equal(expected);
    });

    test('takes odd keys as they are', async () => {
      const { folder } = await storeWith(Object.fromEntries(oddKeys.map((key) => [key, key])));
      for (const key of oddKeys) {
        expect(await readText(folder, key)).to.equal(key);
        expect((await folder.stat(key)).size).to.equal(Buffer.byteLength(key));
      }
      if (can('list')) expect(await keysOf(folder.list())).to.deep.equal(oddKeys.toSorted());
      for (const key of ODD_KEYS.filter((odd) => forbidden.test(odd))) {
        await expectError(folder.write(key, CONTENT), 'REX_INVALID_ARGUMENT', /allows no/);
      }
    });

    test('refuses a missing file, with its URL, and a name that leads outside', async () => {
      const { folder } = await storeWith({ 'inner/file': 'abc' });
      for (const ask of [
        () => folder.open('other'),
        () => folder.stat('other'),
        () => readText(folder, 'other'),
      ]) {
        const { url, message } = await expectError(ask, 'REX_NOT_FOUND');
        expect(url).to.equal(folder.describe('other'));
        expect(message).to.include(url);
      }
      for (const key of [
        '../file',
        'inner/../file',
        '/file',
        '..\\file',
        'http://127.0.0.1/file',
      ]) {
        await expectError(() => folder.open(key), 'REX_BAD_FILE', /leads outside/);
        await expectError(folder.write(key, CONTENT), 'REX_BAD_FILE', /leads outside/);
      }
    });

    test('lists by prefix, over several pages, or says that it cannot', async () => {
      const keys = [
        'test/a',
        'test/b',
        'test/deep/c',
        'test/deep/er/d',
        'test1/e',
        'test2',
        'top',
        'z',
      ];
      const { folder } = await storeWith(Object.fromEntries(keys.map((key) => [key, key])));
      if (!can('list')) return void (await expectError(collect(folder.list()), 'REX_UNSUPPORTED'));
      const list = (prefix, shallow) => keysOf(folder.list(prefix, { shallow, pageSize: 2 }));
      for (const prefix of ['', 'test', 'test/', 'test/deep/e', 'test1', 'none', 'none/']) {
        expect(await list(prefix), prefix).to.deep.equal(
          keys.filter((key) => key.startsWith(prefix)),
        );
      }
      expect(await list('', true)).to.deep.equal(['test/', 'test1/', 'test2', 'top', 'z']);
      expect(await list('test/', true)).to.deep.equal(['test/a', 'test/b', 'test/deep/']);
      for (const { key, size } of await collect(folder.list())) expect(size).to.equal(key.length);
    });

    test('never mixes two versions of a file', async () => {
      const { folder, put } = await storeWith({ same: 'old', shorter: 'old' });
      const files = await Promise.all(['same', 'shorter'].map((key) => folder.open(key)));
      await put('same', 'new');
      await put('shorter', 'o');
      for (const file of files) {
        if (can('pin')) expect(String(await readRange(file, 1, 2))).to.equal('ld');
        else await expectError(readRange(file, 1, 2), 'REX_FILE_CHANGED');
      }
    });

    test('rejects with the reason for an abort', async () => {
      const file = await (await storeWith({ file: CONTENT })).folder.open('file');
      const controller = new AbortController();
      const reading = readRange(file, 0, CONTENT.length, controller.signal).catch((error) => error);
      controller.abort('enough');
      expect(await reading).to.equal('enough');
    });

    test('gives a URL that needs no credentials, or says that it cannot', async () => {
      const key = 'in ner/é+#%';
      const { folder } = await storeWith({ [key]: CONTENT });
      if (!can('sign')) {
        return void (await expectError(folder.signedUrl(key, 60), 'REX_UNSUPPORTED'));
      }
      const dispatcher = new EnvHttpProxyAgent();
      disposeLater({ [Symbol.asyncDispose]: () => dispatcher.destroy() });
      const { body } = await fetchUrl((await folder.signedUrl(key, 60)).url, { dispatcher });
      expectSame(await body.bytes(), CONTENT);
      await expectError(folder.signedUrl(key, 8 * 86_400), 'REX_INVALID_ARGUMENT');
    });

    if (can('verify')) {
      test('notices a whole file that is damaged on its way', async () => {
        const { folder, internet, traffic } = await storeWith({
          file: CONTENT,
          large: LARGE.subarray(0, PART),
        });
        let damages = 1;
        internet.intercept = async (request, answer) => {
          const reply = await answer(request);
          if (!(reply.body?.length >= CONTENT.length && damages-- > 0)) return reply;
          return { ...reply, body: Buffer.from(reply.body).fill('damage', 1000, 1006) };
        };
        expectSame(await folder.readFile('file', MiB), CONTENT);
        expect(traffic.retries).to.equal(1);
        damages = Infinity;
        await expectError(folder.readFile('file', MiB), 'REX_BAD_FILE', /damaged.*verifyChecksums/);
        for (const key of ['file', 'large']) {
          await expectError(streamed(folder, key), 'REX_BAD_FILE', /damaged/);
        }
      });
    }

    if (!can('write')) {
      test('says that it cannot be written', async () => {
        const { folder } = await storeWith({ file: 'abc' });
        await expectError(folder.write('file', CONTENT), 'REX_UNSUPPORTED', /only be read|PUT/);
        await expectError(folder.remove('file'), 'REX_UNSUPPORTED', /only be read|DELETE/);
      });
      return;
    }

    test('writes, overwrites and removes, under odd keys too', async () => {
      const { folder } = await storeWith({ 'a b/c': 'kept', 'a b1': 'kept' });
      for (const content of [CONTENT, Buffer.from('short'), Buffer.alloc(0)]) {
        for (const given of [content, chunksOf(content)]) {
          await folder.write('new/deep/file', given);
          expectSame(await folder.readFile('new/deep/file', MiB), content);
        }
      }
      const keys = oddKeys.map((key) => `odd/${key}`);
      await Promise.all(keys.map((key) => folder.write(key, Buffer.from(key))));
      for (const key of keys) expect(await readText(folder, key)).to.equal(key);
      for (const key of [...keys, 'new/deep/file', 'new/deep/file']) await folder.remove(key);
      await expectError(folder.open('new/deep/file'), 'REX_NOT_FOUND');
      // A folder is not a file: a store may refuse this, but must leave what is in it.
      await folder.remove('a b').catch(() => {});
      expect(await readText(folder, 'a b/c')).to.equal('kept');
      if (can('list')) expect(await keysOf(folder.list())).to.deep.equal(['a b/c', 'a b1']);
    });

    test('writes in parts, at sizes around their edges', async () => {
      const { folder, leftovers = () => [] } = await storeWith({});
      for (const [size, isStream] of [
        [PART, true],
        [PART + 1, false],
        [2 * PART, true],
      ]) {
        const content = LARGE.subarray(0, size);
        await folder.write('file', isStream ? chunksOf(content) : content, { partBytes: PART });
        expectSame(await folder.readFile('file', size), content);
      }
      expect(await leftovers()).to.deep.equal([]);
    });

    test('keeps the old file, and no parts, when a write fails', async () => {
      const { folder, leftovers = () => [] } = await storeWith({ file: 'old' });
      const options = { partBytes: PART, size: LARGE.length + 1 };
      const broken = new Error('the source broke');
      const breaking = chunksOf(LARGE, () => Promise.reject(broken));
      expect(await folder.write('file', breaking, options).catch((error) => error)).to.equal(
        broken,
      );

      const controller = new AbortController();
      const stalling = chunksOf(LARGE, () => new Promise(() => controller.abort('enough')));
      const abandoned = folder.write('new', stalling, { ...options, signal: controller.signal });
      expect(await abandoned.catch((error) => error)).to.equal('enough');

      await expectError(
        folder.write('file', chunksOf(CONTENT), options),
        'REX_INVALID_ARGUMENT',
        /shorter/,
      );
      expect(await readText(folder, 'file')).to.equal('old');
      await expectError(folder.stat('new'), 'REX_NOT_FOUND');
      expect(await leftovers()).to.deep.equal([]);
    });

    test('copies within the store, to it, and from it', async () => {
      const { folder, traffic } = await storeWith({ 'a b+c': CONTENT, taken: 'old' });
      await folder.copyFrom(folder, 'a b+c', 'copy é');
      if (can('copy')) expect(traffic.bytesFetched, 'bytes through Rex').to.equal(0);
      await folder.copyFrom(folder, 'copy é', 'taken');
      await folder.copyFrom(folder, 'taken', 'taken');
      const { folder: memory } = await openFolder('mem://elsewhere');
      await memory.copyFrom(folder, 'taken', 'file');
      await folder.copyFrom(memory, 'file', 'new/back');
      for (const key of ['copy é', 'taken', 'new/back']) {
        expectSame(await folder.readFile(key, MiB), CONTENT);
      }
      await expectError(folder.copyFrom(folder, 'missing', 'taken'), 'REX_NOT_FOUND');
    });

    if (isCloud && can('verify')) {
      test('never reports a write that was damaged on its way as done', async () => {
        const { folder, internet } = await storeWith({}, { retryMaxAttempts: 1 });
        internet.intercept = (request, answer) => {
          const isData = request.body.length >= CONTENT.length;
          return answer(
            isData
              ? { ...request, body: Buffer.from(request.body).fill('damage', 9000, 9006) }
              : request,
          );
        };
        for (const content of [CONTENT, LARGE.subarray(0, PART + 1)]) {
          await expectError(
            folder.write('file', content, { partBytes: PART }),
            'REX_STORAGE',
            /damaged|md5|digest|crc32c/i,
          );
        }
      });
    }

    if (can('attributes')) {
      test('keeps attributes, and unpacks a gzipped file only when it is read whole', async () => {
        const { folder } = await storeWith({});
        const attributes = {
          contentType: 'application/json',
          contentEncoding: 'gzip',
          cacheControl: 'no-cache',
        };
        const packed = gzipSync('{"a": 1}');
        await folder.write('file', packed, attributes);
        await folder.copyFrom(folder, 'file', 'copy');
        await folder.write('large', LARGE.subarray(0, PART + 1), {
          ...attributes,
          partBytes: PART,
        });
        for (const key of ['file', 'copy', 'large']) {
          expect(await folder.stat(key)).to.include(attributes);
        }
        expect(await readText(folder, 'file')).to.equal('{"a": 1}');
        expectSame(await streamed(folder, 'file'), packed);
        await expectError(folder.open('file'), 'REX_STORAGE', /gzip.*by range/);
      });
    }
  });
}
