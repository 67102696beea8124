// What the stores that use a network have in common.
import { unescape } from 'node:querystring';

import { codeOf, messageOf, RexError } from '../core/errors.js';
import { TransientError } from './store.js';

export function networkError(cause: unknown, address: string, hasAnswered: boolean): RexError {
  if (cause instanceof RexError) return cause;
  const reason = messageOf(cause).trim().split('\n', 1).join();
  // A server that has never been reached is more likely a mistyped URL than a passing fault.
  const neverConnected =
    /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|E(HOST|NET)UNREACH|UND_ERR_CONNECT_TIMEOUT)$|SSL|TLS|CERT|SIGNATURE/;
  if (!hasAnswered && neverConnected.test(codeOf(cause) ?? '')) {
    const advice = 'Check the URL, and that the server is running.';
    return new RexError(
      'REX_STORAGE',
      `Cannot connect to ${new URL(address).origin} (${reason}). ${advice}`,
      { cause },
    );
  }
  return new TransientError(`Reading ${address} failed (${reason})`, { cause });
}

export function authorizationFor(
  { username, password }: URL,
  token: string | undefined,
): string | undefined {
  if (token !== undefined) return `Bearer ${token.trim().replace(/^bearer\s+/i, '')}`;
  if (username === '' && password === '') return undefined;
  return `Basic ${Buffer.from(unescape(`${username}:${password}`)).toString('base64')}`;
}
