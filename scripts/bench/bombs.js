// Writes each of the tests' files that are past the limits into a folder: bombs.js FOLDER.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { BOMBS } from '../../test/hostile/bombs.js';

for (const [name, [make]] of Object.entries(BOMBS)) {
  writeFileSync(join(process.argv[2], name), make());
}
console.log('{}');
