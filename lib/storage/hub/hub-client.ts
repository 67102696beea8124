// The Hugging Face Hub's token, and what its errors mean.
import { homedir } from 'node:os';
import { join } from 'node:path';

import type { Reply } from '../connections.js';
import type { StorageSettings } from '../context.js';
import { HttpClient } from '../http-client.js';
import { type Diagnosis, header } from '../http-response.js';
import { type Credentials, Login, tokenCredentials } from '../login.js';
import { environment, readText } from '../secrets.js';
import { unlessNotFound } from '../store.js';

const LOGIN = 'run `hf auth login` or set HF_TOKEN';

function savedTokenPath(): string {
  const cache = environment('XDG_CACHE_HOME') ?? join(homedir(), '.cache');
  const home = environment('HF_HOME') ?? join(cache, 'huggingface');
  return (environment('HF_TOKEN_PATH') ?? join(home, 'token')).replace(/^~(?=[/\\])/, homedir());
}

async function findToken({ authToken }: StorageSettings): Promise<Credentials | undefined> {
  const token =
    authToken ??
    environment('HF_TOKEN', 'HUGGING_FACE_HUB_TOKEN') ??
    (await unlessNotFound(readText(savedTokenPath())))?.trim();
  return token ? tokenCredentials(() => token) : undefined;
}

function diagnose(reply: Reply, page: string): Diagnosis {
  const cause = header(reply, 'x-error-message');
  const name = header(reply, 'x-error-code');
  if (name === 'GatedRepo') {
    const advice = `The repository is gated: accept its terms at ${page}, and then ${LOGIN} for that account.`;
    return { cause, code: 'REX_PERMISSION_DENIED', advice };
  }
  if (name === 'RevisionNotFound') return { cause, advice: 'Check the revision after the @.' };
  // To someone who is not logged in, the Hub says 401 of a repository that does not exist.
  const isStranger = reply.status === 401 && reply.sent.headers.authorization === undefined;
  if (name === 'RepoNotFound' || (isStranger && reply.url.origin === new URL(page).origin)) {
    const advice = `There is no such repository, or it is private. Check its name, or ${LOGIN}.`;
    return { cause, code: 'REX_NOT_FOUND', advice };
  }
  const seconds = /\br=0\s*;\s*t=(\d+)/.exec(header(reply, 'ratelimit') ?? '')?.[1];
  const isLimited = reply.status === 429 && seconds !== undefined;
  return { cause, throttleMs: isLimited ? 1000 * Number(seconds) : undefined };
}

/** `page` is where a person would see the repository. */
export function hubClient(endpoint: string, page: string, settings: StorageSettings): HttpClient {
  const login = new Login(settings, {
    name: 'the Hugging Face Hub',
    advice: `To use another account, ${LOGIN}.`,
    find: () => findToken(settings),
    mayBePublic: true,
  });
  return new HttpClient(settings, {
    base: () => endpoint,
    login,
    diagnose: (reply) => diagnose(reply, page),
  });
}
