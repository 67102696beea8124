import { once } from 'node:events';

import { type Command, InvalidArgumentError, Option } from 'commander';

import type { ServeOptions } from '../../serve/file-server.js';

function parsePort(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= 65_535) return Number(text);
  throw new InvalidArgumentError('It must be a port, from 0 to 65535.');
}

function parseToken(text: string): string {
  if (text.trim() !== '') return text.trim();
  throw new InvalidArgumentError('It must not be empty.');
}

async function serve(options: ServeOptions, signal: AbortSignal): Promise<void> {
  const { serveFolder } = await import('../../serve/file-server.js');
  await using server = await serveFolder(options);
  process.stdout.write(`Serving ${options.dir} at ${server.url}\n`);
  if (!signal.aborted) await once(signal, 'abort');
}

export function addServe(program: Command, signal: AbortSignal): void {
  program
    .command('serve')
    .description("serve a model's folder over HTTP, by range")
    .requiredOption('-d, --dir <folder>', 'the folder to serve')
    .option('-p, --port <number>', 'the port; 0 picks a free one', parsePort, 8080)
    .option('--host <address>', 'the address; 0.0.0.0 lets other machines in', '127.0.0.1')
    .addOption(
      new Option('--token <secret>', 'require this bearer token')
        .env('REX_SERVE_TOKEN')
        .argParser(parseToken),
    )
    .action((options: ServeOptions) => serve(options, signal));
}
