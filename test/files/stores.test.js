// Both interfaces, on every store.
import { expect } from 'chai';
import * as bf from 'rex-framework/blobfile';
import { CloudFiles } from 'rex-framework/cloudfiles';

import { forgetStores } from '#lib/files/places.js';

import { expectError } from '../support/assertions.js';
import { collect } from '../support/folders.js';
import { STORES } from '../support/stores.js';

const sorted = async (items) => (await collect(items)).sort();

for (const store of STORES) {
  describe(`the file interfaces on ${store.name}`, () => {
    beforeEach(forgetStores);

    store.test('read, list and write, as far as it can', async () => {
      const { location, put } = await store.start();
      const at = (...parts) => bf.join(location, ...parts);
      const cf = new CloudFiles(location);
      for (const key of ['a/test/x', 'a/test1', 'a/é 1+1.txt']) await put(key, `one\ntwo ${key}`);

      const file = await bf.BlobFile(at('a', 'é 1+1.txt'));
      expect(await file.readlines()).to.deep.equal(['one\n', 'two a/é 1+1.txt']);
      await file.close();
      expect([await bf.exists(at('a/test1')), await bf.exists(at('a/tes'))]).to.deep.equal([
        true,
        false,
      ]);
      await expectError(bf.stat(at('a/tes')), 'ENOENT');
      const results = await cf.get(['a/test1', { path: 'a/test1', start: 4, end: 7 }, 'a/tes']);
      expect(results.map(({ content }) => content?.toString())).to.deep.equal([
        'one\ntwo a/test1',
        'two',
        undefined,
      ]);

      if (store.can('list')) {
        expect(await sorted(bf.listdir(at('a')))).to.deep.equal(['test', 'test1', 'é 1+1.txt']);
        expect((await sorted(bf.glob(at('*/t*')))).map(bf.basename)).to.deep.equal([
          'test',
          'test1',
        ]);
        expect(await sorted(cf.list({ prefix: 'a/test' }))).to.deep.equal(['a/test/x', 'a/test1']);
      }
      if (!store.can('write')) return expectError(cf.put('new', 'text'), 'ENOTSUP');
      const writer = await bf.BlobFile(at('a/test1'), 'a');
      await writer.write('!');
      await writer.close();
      expect(String(await cf.get('a/test1'))).to.equal('one\ntwo a/test1!');
      if (!store.can('list')) {
        return expectError(cf.put('new', 'text', { compress: 'br' }), 'ENOTSUP');
      }

      await cf.put('b/packed', 'text', { compress: 'br' });
      await new CloudFiles(at('b')).transferTo(at('c'));
      expect(await cf.head('c/packed')).to.include({ 'Content-Encoding': 'br' });
      expect(String(await cf.get('c/packed'))).to.equal('text');

      // That server keeps files in real folders, and drops their markers.
      if (store.name !== 'S3 on rclone') {
        await bf.makedirs(at('a/test/empty/inner'));
        expect(await collect(bf.listdir(at('a/test/empty/inner')))).to.deep.equal([]);
        await expectError(bf.rmdir(at('a/test/empty')), 'ENOTEMPTY');
      }
      await bf.rmtree(at('a/test'));
      expect(await sorted(bf.listdir(at('a')))).to.deep.equal(['test1', 'é 1+1.txt']);
    });
  });
}
