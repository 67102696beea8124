import { RexError } from '../../core/errors.js';
import { Fields } from '../../core/fields.js';
import { parseChecksum } from '../checksums.js';
import type { Reply } from '../connections.js';
import type { StorageSettings } from '../context.js';
import { DownloadAddresses } from '../download-addresses.js';
import {
  type HttpClient,
  linkTarget,
  parsedBody,
  REDIRECT_STATUSES,
  redirectTarget,
  unexpectedReply,
} from '../http-client.js';
import { header, statOf } from '../http-response.js';
import { escapePart, escapePath, formatQuery, splitKey, splitPath } from '../keys.js';
import { Lookups } from '../lookups.js';
import type {
  FileStat,
  GetRequest,
  ListRequest,
  Opening,
  Page,
  Place,
  SignedUrl,
  Store,
} from '../store.js';
import type { HubAddress } from './hub-address.js';
import { hubClient } from './hub-client.js';

interface Resolved {
  readonly url: string;
  readonly stat: FileStat;
}

const COMMIT = /^[\da-f]{40}$/;
// A renamed repository, and then the Hub's own cache.
const MOST_HUB_REDIRECTS = 5;

/** One commit of a repository on the Hugging Face Hub. It can only be read. */
class HubStore implements Store {
  readonly #client: HttpClient;
  /** The repository's path on the site. */
  readonly #route: string;
  readonly #commit = new Lookups(() => this.#findCommit());
  // The Hub allows few resolves, so each file's CDN address is used for as long as it works.
  readonly #files = new DownloadAddresses((key) => this.#resolve(key));

  constructor(
    private readonly address: HubAddress,
    private readonly prefix: string,
    settings: StorageSettings,
  ) {
    const { endpoint, type, repository } = address;
    this.#route = type === 'models' ? repository : `${type}/${repository}`;
    this.#client = hubClient(endpoint, `${endpoint}/${this.#route}`, settings);
  }

  describe(key: string): string {
    const { revision } = this.address;
    return `hf://${this.#route}${revision === undefined ? '' : `@${revision}`}/${this.prefix}${key}`;
  }

  get(key: string, request: GetRequest): Promise<void> {
    return this.#files.use(key, request.signal, ({ url, stat: { version, checksum } }) =>
      this.#client.download({ ...this.#at(url), subject: this.describe(key) }, request, () => ({
        version,
        checksum,
      })),
    );
  }

  async stat(key: string, signal?: AbortSignal): Promise<FileStat> {
    return (await this.#files.get(key, signal)).stat;
  }

  async list({ prefix, shallow, cursor, signal }: ListRequest): Promise<Page> {
    const { type, repository } = this.address;
    const subject = this.describe(prefix);
    const [folder, name] = splitKey(this.prefix + prefix);
    // With a name to match, only the folders that match are worth going into.
    const recursive = !shallow && name === '';
    const tree = `/api/${type}/${repository}/tree/${await this.#commit.get('', signal)}`;
    const inside = folder === '' ? '' : `/${escapePart(folder.slice(0, -1))}`;
    const url = cursor ?? tree + inside + formatQuery({ recursive });
    const reply = await this.#client.send({
      url,
      subject,
      signal,
      accepts: folder === '' ? [] : [404],
    });
    const list = reply.status === 404 ? [] : parsedBody(reply);
    if (!Array.isArray(list)) throw unexpectedReply(subject, 'a list of files');

    const items = new Fields({ list }, `the answer for ${subject}`).objects('list');
    const keyOf = (item: Fields): string => item.string('path').slice(this.prefix.length);
    const ofType = (wanted: string): Fields[] =>
      items.filter((item) => item.string('type') === wanted);
    const link = /<([^>]+)>\s*;\s*rel="?next/.exec(header(reply, 'link') ?? '')?.[1];
    return {
      files: ofType('file').map((item) => ({
        key: keyOf(item),
        size: item.number('size'),
        modified: undefined,
      })),
      folders: recursive ? [] : ofType('directory').map((item) => `${keyOf(item)}/`),
      next: link && linkTarget(link, reply.url, subject).href,
    };
  }

  async signUrl(key: string, _seconds: number, signal?: AbortSignal): Promise<SignedUrl> {
    this.#files.forget(key);
    const { url } = await this.#files.get(key, signal);
    const expiry = new URL(url).searchParams.get('Expires');
    return { url, expires: expiry === null ? undefined : new Date(1000 * Number(expiry)) };
  }

  close(): Promise<void> {
    return this.#client.close();
  }

  #at(url: string): { url: string; isPresigned: boolean } {
    return { url, isPresigned: new URL(url).origin !== new URL(this.address.endpoint).origin };
  }

  async #findCommit(): Promise<string> {
    const { type, repository, revision = 'main' } = this.address;
    if (COMMIT.test(revision)) return revision;
    const subject = this.describe('');
    const url = `/api/${type}/${repository}/revision/${escapePart(revision)}?expand=sha`;
    const commit = (await this.#client.json({ url, subject })).string('sha');
    if (!COMMIT.test(commit)) throw unexpectedReply(subject, "a commit's hash");
    return commit;
  }

  async #resolve(key: string): Promise<Resolved> {
    const subject = this.describe(key);
    const commit = await this.#commit.get('');
    const headers = { 'accept-encoding': 'identity' };
    const head = (url: string): Promise<Reply> =>
      this.#client.send({
        ...this.#at(url),
        method: 'HEAD',
        subject,
        headers,
        accepts: REDIRECT_STATUSES,
      });
    let url = `${this.address.endpoint}/${this.#route}/resolve/${commit}/${escapePath(this.prefix + key)}`;
    for (let hops = 0; hops <= MOST_HUB_REDIRECTS; hops++) {
      const reply = await head(url);
      url = (reply.status >= 300 && redirectTarget(reply, subject)?.href) || url;
      // These two describe a large file, where the redirect's own headers describe the redirect.
      const [size, linked] = [header(reply, 'x-linked-size'), header(reply, 'x-linked-etag')];
      if (reply.status >= 300 && size === undefined) continue;
      const etag = (linked ?? header(reply, 'etag'))?.replace(/^W\/|"/g, '');
      const stat = {
        size: size === undefined ? statOf(reply, subject).size : Number(size),
        version: etag ?? commit,
        checksum: parseChecksum('sha256', etag, 'hex'),
        modified: undefined,
      };
      return { url, stat };
    }
    throw new RexError('REX_STORAGE', `${subject} redirects in a loop.`);
  }
}

export function openHub(address: HubAddress, { isFile, context }: Opening): Place {
  const { prefix, fileName } = splitPath(address.path, isFile);
  return { store: new HubStore(address, prefix, context.settings), fileName };
}
