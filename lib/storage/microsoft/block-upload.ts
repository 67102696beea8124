import { randomUUID } from 'node:crypto';

import { defined } from '../../core/errors.js';
import { checksumOf, toBase64 } from '../checksums.js';
import type { HttpRequest } from '../http-client.js';
import type { Part, PutRequest, Retry, Upload, Whole } from '../store.js';
import { element, xmlBody } from '../xml.js';
import { blobHeaders, type Container } from './container.js';

/** Sends bytes with their MD5, for the server to check. */
export async function putChecked(
  { client }: Container,
  request: HttpRequest,
  bytes: Uint8Array,
): Promise<void> {
  const headers = { ...request.headers, 'content-md5': toBase64(checksumOf('md5', bytes)) };
  await client.send({ ...request, method: 'PUT', headers, body: [bytes] });
}

/** Azure has no way to remove blocks that were never committed. It drops them after a week. */
export class BlockUpload implements Upload {
  readonly concurrency = 4;
  readonly algorithm = 'md5';
  // Writers of one blob who shared ids would commit each other's blocks.
  readonly #writer = randomUUID();
  readonly #ids: string[] = [];

  constructor(
    private readonly container: Container,
    private readonly path: string,
    private readonly request: PutRequest,
  ) {}

  send({ index, bytes }: Part): Promise<void> {
    // All of a blob's ids must be of one length.
    const blockid = (this.#ids[index] = btoa(this.#writer + String(index).padStart(12, '0')));
    const request = this.container.request(this.path, { comp: 'block', blockid });
    return putChecked(this.container, { ...request, signal: this.request.signal }, bytes);
  }

  async finish(retry: Retry, whole: Whole): Promise<void> {
    const { container, path, request } = this;
    // Azure keeps this MD5 for readers, though it has checked only the blocks'.
    const md5 = { 'x-ms-blob-content-md5': toBase64(defined(whole.checksum)) };
    const commit = container.request(
      path,
      { comp: 'blocklist' },
      { ...blobHeaders(request), ...md5 },
    );
    const body = xmlBody(
      element(
        'BlockList',
        this.#ids.map((id) => element('Latest', id)),
      ),
    );
    await retry(() =>
      container.client.send({
        ...commit,
        method: 'PUT',
        body,
        signal: request.signal,
        isSlow: true,
      }),
    );
  }
}
