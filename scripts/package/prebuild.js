// Fills prebuilds/ for this platform. prebuildify knows only node-gyp, so it is given this file in
// node-gyp's place, and calls it back with `rebuild`; that has cmake-js build, as `rex setup` does.
// @ts-check
import { cpSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

import { IS_WINDOWS, node, outputOf, REX } from '../programs.js';

const BUILT = join('build', 'Release');
const TARGET = join('prebuilds', `${process.platform}-${process.arch}`);

if (process.argv[2] === 'rebuild') {
  const { addonPath } = JSON.parse(outputOf([process.execPath, REX, 'setup', '--json']));
  cpSync(dirname(addonPath), BUILT, { recursive: true });
} else {
  for (const folder of ['build', TARGET]) rmSync(folder, { recursive: true, force: true });
  const prebuildify = createRequire(import.meta.url).resolve('prebuildify/bin.js');
  const adapter = `"${process.execPath}" "${fileURLToPath(import.meta.url)}"`;
  const shell = IS_WINDOWS ? [] : ['--shell', '/bin/sh'];
  node([prebuildify, '--napi', '--name', 'rex', '--node-gyp', adapter, ...shell]);
  // prebuildify takes only libraries, and the stamp says which sources and libtorch they are for.
  cpSync(join(BUILT, 'sources.sha256'), join(TARGET, 'sources.sha256'));
  rmSync('build', { recursive: true });
}
