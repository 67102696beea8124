import type { Command } from 'commander';

import { Logger } from '../../core/logger.js';
import { withJson } from '../flags.js';
import { printJson, Terminal } from '../terminal.js';

async function setup({ json }: { json?: boolean }, signal: AbortSignal): Promise<void> {
  const { resolveSettings } = await import('../../core/config.js');
  const { setUp } = await import('../../engine/setup/set-up.js');
  const { observability, storage } = resolveSettings([]);
  const terminal = new Terminal(observability);
  const options = {
    signal,
    onProgress: terminal.showProgress,
    logger: new Logger(observability),
    storage,
  };
  const installation = await setUp(options).finally(() => {
    terminal.clearProgress();
  });
  const { version, root } = installation.libtorch;
  if (json) printJson(installation);
  else terminal.print(`Ready: libtorch ${version} in ${root}\n`);
}

export function addSetup(program: Command, signal: AbortSignal): void {
  const command = program
    .command('setup')
    .description('get libtorch and build the addon, if either is missing');
  withJson(command).action((flags: { json?: boolean }) => setup(flags, signal));
}
