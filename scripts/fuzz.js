// Tries each property that is tagged #fuzz for a while, from new seeds. A failure prints its own.
//   npm run test:fuzz -- [SECONDS_FOR_EACH] [MOCHA'S FLAGS]
// @ts-check
import { mocha } from './programs.js';

const [seconds = '180', ...flags] = process.argv.slice(2);
const grep = flags.includes('--grep') ? [] : ['--grep', '#fuzz'];
mocha(['--timeout', '0', ...grep, ...flags], { REX_TEST_FUZZ_SECONDS: seconds });
