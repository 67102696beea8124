import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

import { messageOf, RexError } from './errors.js';

const require = createRequire(import.meta.url);

export const PACKAGE_ROOT = fileURLToPath(new URL('../..', import.meta.url));

export const { version: VERSION } = JSON.parse(
  readFileSync(join(PACKAGE_ROOT, 'package.json'), 'utf8'),
) as { version: string };

/**
 * For packages with native code, which may not have been built. If one throws while it is being
 * imported, Node 20 ends the thread although the error is caught.
 */
export function requireNative(name: string): unknown {
  try {
    return require(name);
  } catch (cause) {
    const [packageName = name] = /^(@[^/]+\/)?[^/]+/.exec(name) ?? [];
    const reason = messageOf(cause).split('\n', 1).join();
    const advice = `Install it again, or with a compiler at hand, run \`npm rebuild ${packageName}\`.`;
    throw new RexError('REX_SETUP', `${packageName} cannot be loaded (${reason}). ${advice}`, {
      cause,
    });
  }
}
