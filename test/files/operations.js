// Lists of operations, and running them through Rex or through a Python original.
import { fileURLToPath } from 'node:url';

import { expect } from 'chai';
import * as bf from 'rex-framework/blobfile';
import { CloudFile, CloudFiles, dl } from 'rex-framework/cloudfiles';

import { collect } from '../support/folders.js';
import { startProgram } from '../support/processes.js';
import { PYTHON } from '../support/references.js';

const sorted = async (items) =>
  (await collect(items)).sort((a, b) => (String(a) < String(b) ? -1 : 1));

function blobfileOperations(root) {
  const plain = 'exists isdir makedirs remove rmdir rmtree md5 basename dirname join'.split(' ');
  return {
    ...Object.fromEntries(
      plain.map((name) => [name, (path, ...rest) => bf[name](root + path, ...rest)]),
    ),
    async write(path, mode, streaming, texts) {
      const file = await bf.BlobFile(root + path, mode, { streaming });
      for (const text of texts) await file.write(text);
      await file.close();
    },
    async read(path, mode, streaming, calls) {
      const file = await bf.BlobFile(root + path, mode, { streaming, bufferSize: 7 });
      const results = [];
      for (const [name, ...args] of calls) results.push(await file[name](...args));
      await file.close();
      return results;
    },
    async walk(path, topdown) {
      const levels = await collect(bf.walk(root + path, { topdown }));
      const tidy = levels.map(([top, folders, files]) => [top, folders.sort(), files.sort()]);
      return tidy.sort(([a], [b]) => (a < b ? -1 : 1));
    },
    copy: (source, to, overwrite) => bf.copy(root + source, root + to, { overwrite }),
    glob: (pattern) => sorted(bf.glob(root + pattern)),
    listdir: (path) => sorted(bf.listdir(root + path)),
    size: async (path) => (await bf.stat(root + path)).size,
  };
}

function cloudfilesOperations(root) {
  const cf = new CloudFiles(root);
  return {
    put: (path, text, compress) =>
      cf.put(path, text, { compress, contentType: 'text/plain', cacheControl: 'no-cache' }),
    puts: (pairs) => cf.puts(pairs),
    ...Object.fromEntries(
      ['putJson', 'get', 'getJson', 'delete', 'exists', 'size'].map((name) => [
        name,
        cf[name].bind(cf),
      ]),
    ),
    getMany: async (paths) =>
      sorted((await cf.get(paths)).map(({ path, content }) => [path, content])),
    getRange: (path, start, end) => cf.get({ path, start, end }),
    async head(path) {
      const head = await cf.head(path);
      return (
        head && ['Content-Encoding', 'Content-Type', 'Cache-Control'].map((name) => head[name])
      );
    },
    list: (prefix, flat) => sorted(cf.list({ prefix, flat })),
    transfer: async (source, to, paths, reencode) =>
      void (await new CloudFiles(root + source).transferTo(root + to, { paths, reencode })),
    file: (path) => new CloudFile(root + path).get(),
    dl: async (path) => (await dl(root + path)).content,
  };
}

/** With the root left out, so that two roots' results can be compared. */
const withoutRoot = (json, root) =>
  JSON.parse(JSON.stringify(JSON.parse(json)).replaceAll(root.slice(0, -1), ''));

export async function runInRex(library, root, operations) {
  const calls = (library === 'blobfile' ? blobfileOperations : cloudfilesOperations)(root);
  const results = [];
  for (const [name, ...args] of operations) {
    const attempt = async () => (await calls[name](...args)) ?? null;
    results.push(
      await attempt().catch((error) => ({
        error: error instanceof bf.FileError ? error.code : error.stack,
      })),
    );
  }
  const hex = (_, value) => (value?.type === 'Buffer' ? Buffer.from(value).toString('hex') : value);
  return withoutRoot(JSON.stringify(results, hex), root);
}

export async function runInPython(library, root, operations, env) {
  const script = fileURLToPath(new URL('run_original.py', import.meta.url));
  const { code, stdout, stderr } = await startProgram(PYTHON, [script, library, root], {
    input: JSON.stringify(operations),
    env: {
      NO_GCE_CHECK: 'true',
      AWS_SESSION_TOKEN: '',
      BLOBFILE_FORCE_GOOGLE_ANONYMOUS_AUTH: '1',
      ...env,
    },
  }).exited;
  expect(code, stderr).to.equal(0);
  return withoutRoot(stdout.trim().split('\n').at(-1), root);
}
