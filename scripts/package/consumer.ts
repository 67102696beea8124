// A user's program. check.js compiles and runs it beside an installed package.
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { isMainThread, parentPort, Worker } from 'node:worker_threads';

import { type GenerateResult, Runtime } from 'rex-framework';
import { BlobFile, exists } from 'rex-framework/blobfile';
import { CloudFiles, type Download } from 'rex-framework/cloudfiles';
import schema from 'rex-framework/manifest.schema.json' with { type: 'json' };

const model = new URL('lib/demo/model', import.meta.resolve('rex-framework/package.json'));

async function generate(): Promise<GenerateResult> {
  await using runtime = await Runtime.load(fileURLToPath(model), { cache: { policy: 'optimal' } });
  return await runtime.generate('The Congress', { maxTokens: 4, temperature: 0 });
}

async function storeAndRead(text: string): Promise<string> {
  {
    await using file = await BlobFile('mem://folder/plain', 'w');
    await file.write(text);
  }
  const files = new CloudFiles('mem://folder');
  await files.transferTo('mem://packed', { reencode: 'xz' });
  const [result]: Download[] = await new CloudFiles('mem://packed').get(['plain']);
  return (await exists('mem://packed/plain')) ? String(result?.content) : '';
}

if (isMainThread) {
  const [inWorker] = (await once(new Worker(new URL(import.meta.url)), 'message')) as [string];
  console.log(
    JSON.stringify({
      inMain: await storeAndRead((await generate()).text),
      inWorker,
      schema: schema.type,
    }),
  );
} else {
  parentPort?.postMessage((await generate()).text);
}
