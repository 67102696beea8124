// Runs the parity tests on CUDA, having got the CUDA libtorch if it is missing.
// @ts-check
import { join } from 'node:path';

import { mocha, node, outputOf, REX } from './programs.js';

const { checks } = JSON.parse(
  outputOf([process.execPath, REX, 'doctor', '--json'], { mayFail: true }),
);
const gpu = checks.find((/** @type {{ name: string }} */ { name }) => name === 'gpu');
if (gpu?.detail.startsWith('none')) {
  console.error('\n*** SKIPPED: there is no NVIDIA driver here, so NO TEST RAN ON A GPU. ***\n');
} else {
  node([REX, 'setup', '--cuda']);
  mocha(['--config', join('test', 'gpu', 'parity.json'), ...process.argv.slice(2)], {
    REX_TEST_DEVICE: 'cuda',
  });
}
