import { expect } from 'chai';

import { decodeLines, decodeText, nonBlankLines, parseJson } from '#lib/core/text.js';

import { expectError } from '../support/assertions.js';

describe('text files', () => {
  const text = 'Où est\nla gare 🚉';
  const utf16 = (content) => Buffer.from(content, 'utf16le');
  const savings = {
    'UTF-8': Buffer.from(text),
    'UTF-8 with a mark': Buffer.from(`\uFEFF${text}`),
    'UTF-16LE': utf16(`\uFEFF${text}`),
    'UTF-16BE': utf16(`\uFEFF${text}`).swap16(),
    'UTF-16LE without a mark': utf16(text),
    'UTF-16BE without a mark': utf16(text).swap16(),
    'CRLF and blank lines': Buffer.from(`\r\n${text.replace('\n', '\r\n \r\n')}\r\n`),
    'CR alone': Buffer.from(text.replace('\n', '\r')),
  };
  for (const [name, bytes] of Object.entries(savings)) {
    it(`are read from ${name}`, async () => {
      expect(nonBlankLines(decodeText(bytes, 'x'))).to.deep.equal(['Où est', 'la gare 🚉']);
      const byteByByte = Array.from(bytes, (byte) => Buffer.of(byte));
      const lines = [];
      for await (const line of decodeLines(byteByByte, 'x')) lines.push(line);
      expect(lines.join('\n')).to.equal(decodeText(bytes, 'x').replace(/\n$/, ''));
    });
  }

  it('are refused, by line, in a legacy code page', () =>
    expectError(
      () => decodeText(Buffer.from('a\nOù', 'latin1'), 'x'),
      'REX_BAD_FILE',
      /line 2.*Save it as UTF-8/,
    ));

  it('that are not JSON are refused in one plain line', () =>
    expectError(
      () => parseJson('\x1b[2J\n{}', 'x'),
      'REX_BAD_FILE',
      /^x is not valid JSON: [ -~]+$/,
    ));

  it('are refused in UTF-32', () =>
    expectError(
      () => decodeText(Buffer.from([255, 254, 0, 0, 97, 0, 0, 0]), 'x'),
      'REX_BAD_FILE',
      /zero bytes/,
    ));
});
