// For people who come from the Python rex-framework, checked against that package itself.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect } from 'chai';
import { runInference } from 'rex-framework';
import { WebSocket } from 'ws';

import { expectClose } from '../support/assertions.js';
import { scratchFolder } from '../support/cleanup.js';
import { converted, digestsOf } from '../support/conversions.js';
import { rex, startProgram, startRexServe, waitFor } from '../support/processes.js';
import { load, PYTHON, reference, ROOT } from '../support/references.js';
import { freePort } from '../support/server.js';

const { folder, input, bare, outputs, pytorch } = reference('original');
const MLP = { arch: 'mlp', activation: 'relu' };

const launch = (name, args, options) =>
  startProgram(process.execPath, [join(ROOT, 'bin', `rex-${name}.js`), ...args], options);

async function succeeds(name, args, options) {
  const { code, stdout, stderr } = await launch(name, args, options).exited;
  expect(code, stdout + stderr).to.equal(0);
  return stdout;
}

async function outputOf(location, options) {
  return (await (await load(location, { ...MLP, ...options })).run({ input })).outputs.output.data;
}

describe("the original's folders", () => {
  it('were only ever fetched by it: on its own it returns its input', () => {
    expect(bare.flat()).to.deep.equal(input.data);
  });

  for (const [name, expected] of Object.entries({ ...outputs, '0.1.4': outputs.none })) {
    it(`validate, inspect and give its forward pass: ${name}`, async () => {
      const manifest = join(folder, name, 'manifest.json');
      expect(JSON.parse(await succeeds('validate', [manifest, '--deep', '--json']))).to.include({
        valid: true,
      });
      expect(await succeeds('inspect', [manifest, '-v'])).to.match(
        /manifest, version 0.1.0.*\[200, 97\] +0.weight.*0.weight.0000.bin/s,
      );
      // A chunk of 2-bit weights decodes to more than 40% of so small a model.
      expectClose(
        await outputOf(manifest, {
          cache: { maxLocalFractionOfModel: name.endsWith('bit') ? 1 : 0.4 },
        }),
        expected,
      );
    });
  }

  it('convert to ours, bit for bit', async () => {
    expect(await digestsOf(await converted(join(folder, 'lz4')))).to.deep.equal(
      await digestsOf(join(folder, 'mlp.pt')),
    );
  });

  it("come from the original's own server, by HTTP and by WebSocket", async () => {
    const port = await freePort();
    const serve = [
      '-c',
      'from rex.cli.serve import cli; cli()',
      '--dir',
      'zstd/weights',
      '--host',
      '127.0.0.1',
      '--port',
      String(port),
    ];
    startProgram(PYTHON, serve, { cwd: folder });
    const baseUrl = `http://127.0.0.1:${port}`;
    await waitFor(async () => (await fetch(`${baseUrl}/health`)).ok);
    for (const backendType of ['http_range', 'streaming_ws']) {
      expectClose(
        await outputOf(join(folder, 'zstd'), { storage: { baseUrl, backendType } }),
        pytorch,
      );
    }
  });

  it("go from our server to the original's own client, by HTTP and by WebSocket", async () => {
    const { url } = await startRexServe(join(folder, 'none', 'weights'));
    const client = `
import asyncio, sys
from rex.storage.http_range import HTTPRangeBackend
from rex.storage.stream_client import StreamingBackend
async def main():
    stream, http = StreamingBackend(sys.argv[1]), HTTPRangeBackend(sys.argv[1])
    await stream.connect("model", ["4.bias.0000"], {"none/weights/4.bias.0000.bin": "4.bias.0000"})
    for backend, name in ((stream, "none/weights/4.bias.0000.bin"), (http, "4.bias.0000.bin")):
        print("got", (await backend.fetch_range(name, 0, 28)).hex())
        await backend.close()
asyncio.run(main())`;
    const { stdout, stderr } = await startProgram(PYTHON, ['-c', client, url]).exited;
    const expected = `got ${readFileSync(join(folder, 'none', 'weights', '4.bias.0000.bin'), 'hex')}`;
    expect(stdout.match(/^got .*/gm), stderr).to.deep.equal([expected, expected]);
  });

  it('are all that the WebSocket gives, and not to web pages', async () => {
    const url = `${(await startRexServe(join(folder, 'none', 'weights'))).url.replace('http', 'ws')}/ws/stream`;
    const socket = new WebSocket(url);
    await once(socket, 'open');
    socket.send(JSON.stringify({ chunks: ['../manifest.json', join(folder, 'mlp.pt')] }));
    expect((await once(socket, 'message'))[0]).to.have.length(11);
    socket.send('not JSON');
    expect((await once(socket, 'close'))[0]).to.equal(1003);
    const [refusal] = await once(new WebSocket(url, { origin: 'http://127.0.0.1:1' }), 'error');
    expect(refusal.message).to.match(/403/);
  });
});

describe("the original's commands and settings", () => {
  it('follow its quick start, step by step', async () => {
    const { folder: checkpoints, runs } = reference('checkpoints');
    const cwd = scratchFolder();
    await succeeds(
      'convert',
      [
        join(checkpoints, 'mlp.pt'),
        '--output',
        './rex_output',
        '--framework',
        'pytorch',
        '--model-id',
        'my-model',
      ],
      { cwd },
    );
    const server = launch('serve', ['--dir', './rex_output/weights', '--port', '0'], { cwd });
    const baseUrl = await waitFor(() => /http:\S+/.exec(server.output.stdout)[0]);
    expect((await fetch(`${baseUrl}/chunk_000.bin`, { method: 'HEAD' })).status).to.equal(200);

    const manifest = join(cwd, 'rex_output', 'manifest.json');
    const options = {
      storage: { baseUrl },
      arch: 'mlp',
      activation: 'tanh',
      observability: { logFormat: 'quiet' },
    };
    const result = await runInference(manifest, { x: runs['mlp.pt'].input }, options);
    expectClose(result.outputs.output.data, runs['mlp.pt'].output);
    expect(result.metrics.totalTimeMs).to.be.above(0);

    const flags = [
      '-m',
      manifest,
      '--base-url',
      baseUrl,
      '-n',
      '3',
      '--warmup',
      '0',
      '--cache-size-mb',
      '256',
      '--prefetch-window',
      '4',
    ];
    await succeeds('benchmark', [...flags, '--eviction-strategy', 'smart', '-o', 'result.json'], {
      cwd,
    });
    const transfer = JSON.parse(readFileSync(join(cwd, 'result.json')));
    expect(transfer.timesMs).to.have.length(3);
    expect(transfer).to.include({ measured: 'transfer' });
    expect(transfer.bytesPerInference).to.be.above(result.metrics.modelBytes);
    const passes = JSON.parse(
      await succeeds('benchmark', [...flags, '--arch', 'mlp', '--activation', 'tanh', '--json']),
    );
    expect(passes).to.include({ measured: 'forward pass' });
    expect(passes.bytesPerInference).to.be.below(transfer.bytesPerInference);
  });

  it('include rex-run-demo, which converts, serves and runs', async () => {
    const cwd = scratchFolder();
    const args = [
      'run-demo',
      '-o',
      'demo',
      '--chunk-size',
      '65536',
      '--compression',
      'zstd',
      '--max-tokens',
      '8',
    ];
    expect(await succeeds('run-demo', args, { cwd })).to.equal(
      (await rex(['demo', '--max-tokens', '8'])).stdout,
    );
    expect(await succeeds('validate', ['demo', '--deep', '--strict'], { cwd })).to.match(
      /^Valid \(7\d chunks/,
    );
  });

  it('take its whole configuration, as it writes it out', async () => {
    const dump =
      'import json; from rex.api.config import RexConfig; print(json.dumps(RexConfig().to_dict(), default=lambda e: e.value))';
    const cwd = scratchFolder();
    writeFileSync(join(cwd, 'rex.json'), (await startProgram(PYTHON, ['-c', dump]).exited).stdout);
    const model = reference('llama-5/bf16-tied');
    const { stdout, stderr } = await rex(
      [
        'run',
        model.folder,
        '--ids',
        model.prompt.join(),
        '--max-tokens',
        '3',
        '--config',
        'rex.json',
      ],
      { cwd },
    );
    expect(stdout, stderr).to.equal(`${model.greedy.slice(0, 3)}\n`);
    expect(stderr).to.match(/no effect in Rex: .*scheduler.enableMoePriors/);
  });
});
