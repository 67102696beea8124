import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const PACKAGE_ROOT = fileURLToPath(new URL('../..', import.meta.url));

export const { version: VERSION } = JSON.parse(
  readFileSync(join(PACKAGE_ROOT, 'package.json'), 'utf8'),
) as { version: string };

/**
 * For packages with native code, which may not have been built. If one throws while it is being
 * imported, Node 20 ends the thread although the error is caught.
 */
export const requireNative = createRequire(import.meta.url) as (name: string) => unknown;
