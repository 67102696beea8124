// CloudFiles' names for other S3 endpoints: `matrix://bucket` for `s3://https://host/bucket`.
import { join } from 'node:path';

import { Fields } from '../core/fields.js';
import { parseJson } from '../core/text.js';
import { cloudFilesFolder, readText } from './secrets.js';
import { unlessNotFound } from './store.js';

const BUILT_IN = new Map([
  ['matrix', 's3://https://s3-hpcrc.rc.princeton.edu/'],
  ['tigerdata', 's3://https://td.princeton.edu/'],
]);

/** What `name://` stands for, ending in a slash. */
export async function findAlias(name: string): Promise<string | undefined> {
  if (BUILT_IN.has(name)) return BUILT_IN.get(name);
  const path = join(cloudFilesFolder(), 'aliases.json');
  const text = await unlessNotFound(readText(path));
  const aliases = new Fields(text?.trim() ? parseJson(text, path) : {}, path);
  if (!aliases.has(name)) return undefined;
  const alias = aliases.object(name);
  if (!/^s3:\/\/https?:\/\//i.test(alias.string('host'))) {
    throw alias.invalid('host', 'of the form s3://https://host/');
  }
  return alias.string('host').replace(/\/*$/, '/');
}
