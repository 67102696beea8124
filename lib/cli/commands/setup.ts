import type { Command } from 'commander';

import { Logger } from '../../core/logger.js';
import { withJson } from '../flags.js';
import { printJson, printLines, withProgress } from '../terminal.js';

async function setup({ json }: { json?: boolean }, signal: AbortSignal): Promise<void> {
  const { resolveSettings } = await import('../../core/config.js');
  const { setUp } = await import('../../engine/setup/set-up.js');
  const settings = resolveSettings([]);
  const options = { signal, logger: new Logger(settings.observability), storage: settings.storage };
  const installation = await withProgress(settings, (onProgress) =>
    setUp({ ...options, onProgress }),
  );
  const { version, root } = installation.libtorch;
  if (json) printJson(installation);
  else printLines([`Ready: libtorch ${version} in ${root}`]);
}

export function addSetup(program: Command, signal: AbortSignal): void {
  const command = program
    .command('setup')
    .description('get libtorch and build the addon, if either is missing');
  withJson(command).action((flags: { json?: boolean }) => setup(flags, signal));
}
