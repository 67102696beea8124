import { join } from 'node:path';

import { expect } from 'chai';
import fc from 'fast-check';

import { openLocation } from '#lib/storage/location.js';

import { expectError } from '../support/assertions.js';
import { scratchFolder, setEnvironment } from '../support/cleanup.js';
import { converted } from '../support/conversions.js';
import { AZURE_KEY } from '../support/emulators.js';
import { collect, openFolder, readText, storageContext } from '../support/folders.js';
import { content, startInternet } from '../support/internet.js';
import { acceptsOrRefuses, damaged, forAll } from '../support/properties.js';
import { editJson, load, reference } from '../support/references.js';
import { startServer } from '../support/server.js';
import { jsonFile } from '../support/stores.js';

async function parse(location) {
  const { folder, fileName } = await openLocation(
    location,
    (name) => name.endsWith('.pt'),
    storageContext(),
  );
  await folder[Symbol.asyncDispose]();
  return [folder.describe(), fileName];
}

describe('a location', () => {
  const FORMS = {
    's3://bucket': ['s3://bucket/'],
    'S3://bucket/a#b?c%20/m.pt': ['s3://bucket/a#b?c%20/', 'm.pt'],
    's3://https://me:s3cret@host:9000/bucket/a': ['s3://https://host:9000/bucket/a/'],
    'matrix://bucket/a': ['s3://https://s3-hpcrc.rc.princeton.edu/bucket/a/'],
    'gs://bucket/a/': ['gs://bucket/a/'],
    'az://account/box/a?b/m.pt?sv=1&sig=s3cret': ['az://account/box/a?b/', 'm.pt'],
    'https://account.blob.core.windows.net/box/a%20b?sig=s3cret': ['az://account/box/a b/'],
    'hf://gpt2': ['hf://gpt2/'],
    'hf://org/name/a/m.pt': ['hf://org/name/a/', 'm.pt'],
    'hf://datasets/org/name@refs/convert/parquet/a': [
      'hf://datasets/org/name@refs/convert/parquet/a/',
    ],
    'https://huggingface.co/org/name/blob/v1/a%20b/m.pt': ['hf://org/name@v1/a b/', 'm.pt'],
    'https://huggingface.co/gpt2/resolve/main/m.pt?download=true': ['hf://gpt2@main/', 'm.pt'],
    'https://huggingface.co/org/name/tree/main/tree/x': ['hf://org/name@main/tree/x/'],
    'onedrive://b!drive/a/m.pt': ['onedrive://b!drive/a/', 'm.pt'],
    'mem:///home/a': ['mem://home/a/'],
  };
  for (const [location, [folder, fileName]] of Object.entries(FORMS)) {
    it(`${location} is in ${folder}`, async () => {
      expect(await parse(location)).to.deep.equal([folder, fileName]);
    });
  }

  it('is refused with the right form, and without its secrets', async () => {
    for (const location of [
      's3://',
      's3://https://host',
      's3://me:s3cret@bucket',
      'gs:///a',
      'az://account',
      'az://account?sig=s3cret',
      'hf://',
      'gdrive://',
      'onedrive:///a',
    ]) {
      const { message } = await expectError(parse(location), 'REX_INVALID_ARGUMENT', /Write it as/);
      expect(message).to.not.include('s3cret');
    }
    await expectError(parse('gs://bucket/a/../b'), 'REX_INVALID_ARGUMENT', /\.\. part/);
    await expectError(parse('ftp://host/a'), 'REX_UNSUPPORTED', /ftp:.*s3:\/\/.*hf:\/\//);
    const home = scratchFolder();
    setEnvironment({ CLOUD_FILES_DIR: home });
    jsonFile({ lab: { host: 'file:///etc' } }, join(home, 'aliases.json'));
    await expectError(parse('lab://a'), 'REX_BAD_FILE', /s3:\/\/https:/);
  });

  it("is opened or refused with Rex's own error, whatever it is", () => {
    const starts = [
      's3://',
      's3://https://',
      'gs://',
      'az://',
      'hf://',
      'onedrive://',
      'mem://',
      'file://',
      'https://huggingface.co/',
      'https://a.blob.core.windows.net/',
    ];
    const piece = fc.constantFrom(
      'a',
      'b.pt',
      '/',
      '/',
      '@',
      '%',
      '%zz',
      '?',
      '#',
      '..',
      ':',
      ' ',
      '\ud800',
      '\n',
      'tree',
      'sig=',
    );
    return forAll(
      [fc.constantFrom(...starts), fc.array(piece, { maxLength: 9 })],
      (start, pieces) => acceptsOrRefuses(() => parse(start + pieces.join(''))),
    );
  });

  it("that only a manifest names is not shown the user's cloud credentials", async () => {
    const internet = await startInternet({
      'first.blob.core.windows.net': () => ({ status: 404 }),
    });
    setEnvironment({ AZURE_STORAGE_KEY: AZURE_KEY });
    const folder = await converted(reference('trained/demo').folder);
    editJson(join(folder, 'manifest.json'), { baseUrl: 'https://first.blob.core.windows.net/box' });
    await expectError((await load(folder)).generate([1], { maxTokens: 1 }), 'REX_NOT_FOUND');
    for (const { headers } of internet.requests) {
      expect(headers).to.not.have.property('authorization');
    }
  });
});

describe("a service's answer", () => {
  const XML = `<ListBucketResult><EncodingType>url</EncodingType><Contents><Key>a%20b</Key><Size>1</Size></Contents>
    <CommonPrefixes><Prefix>c/</Prefix></CommonPrefixes></ListBucketResult>`;
  const ANSWERS = {
    's3://https://a.example.test/bucket': XML,
    'gs://bucket':
      '{"items": [{"name": "a", "size": "1", "updated": "2026-01-01"}], "prefixes": ["c/"]}',
    'az://first/box':
      '<EnumerationResults><Blobs><Blob><Name Encoded="true">a%20</Name></Blob></Blobs></EnumerationResults>',
  };
  for (const [location, answer] of Object.entries(ANSWERS)) {
    it(`for ${location} is understood or refused, however it is damaged`, async () => {
      const internet = await startInternet({
        'a.example.test': true,
        'storage.googleapis.com': true,
        'first.blob.core.windows.net': true,
      });
      const { folder } = await openFolder(location, { anonymous: true, retryMaxAttempts: 1 });
      const check = (body, status) => {
        internet.intercept = () => ({ status, body });
        return acceptsOrRefuses(() => collect(folder.list('', { shallow: true })));
      };
      expect(await check(answer, 200)).to.not.be.empty;
      await forAll(
        [damaged(Buffer.from(answer), answer.length), fc.constantFrom(200, 200, 400)],
        check,
        100,
      );
    });
  }
});

describe('a proxy', () => {
  const hello = (request) => content(request, Buffer.from('hello'));
  const readAt = async (location) => readText((await openFolder(location)).folder, 'file');

  it('is given HTTPS in a tunnel and HTTP as it is, with its own password', async () => {
    const internet = await startInternet({ 'a.example.test': hello });
    setEnvironment({
      HTTPS_PROXY: undefined,
      https_proxy: internet.url.replace('http://', 'me:p%40ss@'),
    });
    for (const scheme of ['https', 'http']) {
      expect(await readAt(`${scheme}://a.example.test`)).to.equal('hello');
    }
    expect(internet.tunnels.map(({ url }) => url)).to.deep.equal(['a.example.test:443']);
    expect(internet.tunnels[0].headers['proxy-authorization']).to.equal(`Basic ${btoa('me:p@ss')}`);
    expect(internet.requests[0].headers).to.not.have.property('proxy-authorization');
  });

  it('is passed by for what NO_PROXY names, and for loopback', async () => {
    const dir = scratchFolder();
    jsonFile('direct', join(dir, 'file'));
    const { port } = new URL((await startServer(dir)).url);
    await startInternet({ '0.0.0.0': hello, '127.0.0.1': hello });
    setEnvironment({ NO_PROXY: '' });
    expect(await readAt(`http://127.0.0.1:${port}`)).to.equal('"direct"');
    // This address leads to loopback too, but is not one of its names.
    expect(await readAt(`http://0.0.0.0:${port}`)).to.equal('hello');
    setEnvironment({ NO_PROXY: 'other.test, 0.0.0.0' });
    expect(await readAt(`http://0.0.0.0:${port}`)).to.equal('"direct"');
  });

  it('that refuses, is not there or is mistyped is named at once, without its password', async () => {
    await startInternet();
    await expectError(
      readAt('https://a.example.test'),
      'REX_STORAGE',
      /proxy answered 403.*HTTPS_PROXY/,
    );
    for (const [proxy, code] of [
      ['me:s3cret@127.0.0.1:1', 'REX_STORAGE'],
      ['ftp://me:s3cret@x', 'REX_INVALID_ARGUMENT'],
    ]) {
      setEnvironment({ HTTPS_PROXY: proxy });
      expect(
        (await expectError(readAt('https://a.example.test'), code, /HTTPS_PROXY/)).message,
      ).to.not.include('s3cret');
    }
  });
});
