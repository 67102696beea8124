// Runs the tests of the addon with AddressSanitizer and UBSan. It needs Linux and GCC.
//   npm run test:sanitize -- [MOCHA'S FLAGS]
// @ts-check
import { join } from 'node:path';

import { mocha, node, outputOf, REX } from './programs.js';

// That addon is kept beside the usual one.
const build = { REX_SANITIZE: '1', CXX: 'g++' };
node([REX, 'setup'], { env: build });

// Node is not built with them, so they have to be loaded before it. So has the library that throws.
const libraries = ['libasan.so', 'libstdc++.so'].map((name) =>
  outputOf(['g++', `-print-file-name=${name}`]).trim(),
);
mocha(['--config', join('test', 'engine', 'native.json'), ...process.argv.slice(2)], {
  ...build,
  LD_PRELOAD: libraries.join(' '),
  // Node and libtorch free little at exit, and the tests ask for more memory than there is.
  ASAN_OPTIONS: 'detect_leaks=0:allocator_may_return_null=1',
  UBSAN_OPTIONS: 'print_stacktrace=1',
});
