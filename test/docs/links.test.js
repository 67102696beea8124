import { existsSync } from 'node:fs';
import { join, posix } from 'node:path';

import { expect } from 'chai';

import { ROOT } from '../support/references.js';
import { PAGES } from './pages.js';

const anchorsOf = ({ prose }) =>
  [...prose.matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

describe('the manual', () => {
  it('links only to files and headings that exist', () => {
    const broken = [...PAGES].flatMap(([path, { prose }]) =>
      [...prose.matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].flatMap(([link, file, anchor]) => {
        const target = file ? posix.join(posix.dirname(path), file) : path;
        const isThere =
          existsSync(join(ROOT, target)) &&
          (!anchor || anchorsOf(PAGES.get(target)).includes(anchor));
        return isThere ? [] : `${path}: ${link}`;
      }),
    );
    expect(broken).to.deep.equal([]);
  });

  it('has every page in the README', () => {
    const { text } = PAGES.get('README.md');
    expect([...PAGES.keys()].filter((path) => !text.includes(`(${path})`))).to.deep.equal([
      'README.md',
    ]);
  });
});
