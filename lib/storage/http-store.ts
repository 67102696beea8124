import { Agent, type Dispatcher } from 'undici';

import { Deferred, onAbort } from '../core/async.js';
import { RexError } from '../core/errors.js';
import { VERSION } from '../core/package.js';
import type { Settings } from '../core/settings.js';
import { KiB } from '../core/sizes.js';
import { reusingConnector } from './connector.js';
import { header, interpret, type ResponseHead, statusError } from './http-response.js';
import { authorizationFor, networkError } from './network.js';
import { pour } from './sinks.js';
import { type GetRequest, type Store } from './store.js';

const REDIRECT_STATUSES = new Set([301, 302, 303, 307, 308]);
const MOST_REDIRECTS = 10;
// An unwanted body is read this far, so that its connection can be used again.
const MOST_DRAINED_BYTES = 64 * KiB;

/** What to do with a response's body. A chunk's memory is used again after the call. */
type BodyReader = (chunk: Uint8Array) => void;

interface Request {
  readonly method: 'GET' | 'PUT' | 'DELETE';
  readonly headers?: ResponseHead['headers'];
  readonly body?: Uint8Array;
}

/** Files under one `http(s)://` folder. A query on the folder's URL goes with every request. */
export class HttpStore implements Store {
  readonly #base: URL;
  readonly #authorization: string | undefined;
  readonly #agent: Agent;
  #hasAnswered = false;

  constructor(base: URL, { authToken, requestTimeoutSeconds }: Settings['storage']) {
    this.#base = base;
    this.#authorization = authorizationFor(base, authToken);
    const timeout = Math.ceil(requestTimeoutSeconds * 1000);
    this.#agent = new Agent({
      connect: reusingConnector(timeout),
      headersTimeout: timeout,
      bodyTimeout: timeout,
    });
  }

  describe(key: string): string {
    const path = key.split('/').map(encodeURIComponent).join('/');
    return this.#base.origin + this.#base.pathname + path;
  }

  async get(key: string, request: GetRequest): Promise<void> {
    const address = this.describe(key);
    let url: URL | undefined = new URL(address + this.#base.search);
    try {
      for (let hops = 0; url; hops++) {
        if (hops > MOST_REDIRECTS) {
          throw new RexError('REX_STORAGE', `${address} redirects in a loop.`);
        }
        url = await this.#getOrRedirect(url, request, address);
      }
    } catch (error) {
      request.signal?.throwIfAborted();
      throw networkError(error, address, this.#hasAnswered);
    }
  }

  put(key: string, bytes: Uint8Array, signal?: AbortSignal): Promise<void> {
    return this.#change(key, { method: 'PUT', body: bytes }, signal);
  }

  delete(key: string, signal?: AbortSignal): Promise<void> {
    return this.#change(key, { method: 'DELETE' }, signal);
  }

  close(): Promise<void> {
    return this.#agent.destroy();
  }

  async #change(key: string, request: Request, signal: AbortSignal | undefined): Promise<void> {
    const address = this.describe(key);
    try {
      await this.#exchange(new URL(address + this.#base.search), request, signal, (head) => {
        const { status } = head;
        if (status < 300 || (request.method === 'DELETE' && status === 404)) return undefined;
        if (status !== 405 && status !== 501) throw statusError(head, address);
        const advice = 'Write to a local folder, and upload that.';
        throw new RexError(
          'REX_UNSUPPORTED',
          `${address} does not take ${request.method}. ${advice}`,
        );
      });
    } catch (error) {
      signal?.throwIfAborted();
      throw networkError(error, address, this.#hasAnswered);
    }
  }

  async #getOrRedirect(url: URL, request: GetRequest, address: string): Promise<URL | undefined> {
    const { range, signal } = request;
    const headers = {
      'accept-encoding': 'identity',
      range: range && `bytes=${range.offset}-${range.offset + range.length - 1}`,
    };
    let next: URL | undefined;
    await this.#exchange(url, { method: 'GET', headers }, signal, (head) => {
      const location = REDIRECT_STATUSES.has(head.status) ? header(head, 'location') : undefined;
      if (location !== undefined) {
        next = redirectTarget(location, url, address);
        return undefined;
      }
      const { info, wanted } = interpret(head, range, address);
      const sink = request.accept(info);
      if (wanted.length === 0) return undefined;
      let position = -wanted.offset;
      return (chunk) => {
        pour(chunk.subarray(Math.max(0, -position), Math.max(0, wanted.length - position)), sink);
        position += chunk.length;
      };
    });
    return next;
  }

  /** One request, through undici's lowest interface: bytes go from the socket to their reader. */
  async #exchange(
    url: URL,
    request: Request,
    signal: AbortSignal | undefined,
    onHead: (head: ResponseHead) => BodyReader | undefined,
  ): Promise<void> {
    const outcome = new Deferred();
    let active: Dispatcher.DispatchController | undefined;
    let isOver = false;
    let readBody: BodyReader | undefined;
    let drained = 0;

    const hangUp = (): void => active?.abort(new Error('The response is no longer wanted.'));
    const fail = (error: unknown): void => {
      isOver = true;
      outcome.reject(error);
      hangUp();
    };
    const guarded = (action: () => void): void => {
      try {
        if (!isOver) action();
      } catch (error) {
        fail(error);
      }
    };

    signal?.throwIfAborted();
    using _listener = onAbort(signal, () => {
      fail(signal?.reason);
    });
    const headers = {
      ...request.headers,
      'user-agent': `rex/${VERSION}`,
      authorization: url.origin === this.#base.origin ? this.#authorization : undefined,
    };
    this.#agent.dispatch(
      { ...request, origin: url.origin, path: url.pathname + url.search, headers },
      {
        onRequestStart: (controller) => {
          active = controller;
          if (isOver) hangUp();
        },
        onResponseStart: (_controller, status, responseHeaders) => {
          this.#hasAnswered = true;
          if (status < 200) return;
          guarded(() => (readBody = onHead({ status, headers: responseHeaders })));
        },
        onResponseData: (_controller, chunk) => {
          guarded(() => {
            if (readBody) readBody(chunk);
            else if ((drained += chunk.length) > MOST_DRAINED_BYTES) {
              outcome.resolve();
              hangUp();
            }
          });
        },
        onResponseEnd: () => {
          outcome.resolve();
        },
        onResponseError: (_controller, error) => {
          outcome.reject(error);
        },
      },
    );
    await outcome.promise;
  }
}

function redirectTarget(location: string, from: URL, address: string): URL {
  const target = URL.canParse(location, from.href) ? new URL(location, from) : undefined;
  if (target && (target.protocol === 'https:' || target.protocol === from.protocol)) return target;
  const allowed = from.protocol === 'https:' ? 'https' : 'http or https';
  throw new RexError('REX_STORAGE', `${address} redirects to an address that is not ${allowed}.`);
}
