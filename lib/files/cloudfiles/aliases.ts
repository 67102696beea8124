import { setAlias } from '../../storage/aliases.js';
import { translated } from '../errors.js';
import { forgetStores } from '../places.js';

function change(name: string, host: string | undefined): void {
  try {
    setAlias(name, host);
  } catch (error) {
    throw translated(error);
  }
  forgetStores();
}

/** In this process, `name://` then stands for `host`, such as `s3://https://example.com/`. */
export function addAlias(name: string, host: string): void {
  change(name, host);
}

export function removeAlias(name: string): void {
  change(name, undefined);
}
