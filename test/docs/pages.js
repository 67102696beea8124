import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

import { ROOT } from '../support/references.js';

const BLOCK = /^```(\w*)\n(.*?)^```$/gms;

/** By path from the root. `blocks` are its examples, and `prose` is the rest. */
export const PAGES = new Map(
  ['README.md', ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)]
    .filter((path) => path.endsWith('.md'))
    .map((path) => {
      const text = readFileSync(join(ROOT, path), 'utf8');
      const blocks = [...text.matchAll(BLOCK)].map(([, language, code]) => ({ language, code }));
      return [
        path,
        { text, prose: text.replace(BLOCK, ''), blocks: blocks.filter(({ language }) => language) },
      ];
    }),
);
