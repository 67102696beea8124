// Where AWS's own tools, and CloudFiles, keep credentials, the region and the endpoint.
import { Hash } from '@smithy/core/serde';
import { getProfileName, parseKnownFiles } from '@smithy/core/config';
import { SignatureV4 } from '@smithy/signature-v4';

import { RexError } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import type { Outgoing } from '../connections.js';
import type { StorageSettings } from '../context.js';
import { formatQuery } from '../keys.js';
import { type Credentials, withHeaders } from '../login.js';
import {
  endpointFrom,
  environment,
  findSecret,
  optionalField,
  requiredField,
  type Secret,
} from '../secrets.js';
import type { SignedUrl } from '../store.js';

export interface AwsCredentials extends Credentials {
  presign(url: URL, seconds: number): Promise<SignedUrl>;
}

interface Keys {
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
  readonly sessionToken?: string | undefined;
  readonly expiration?: Date | undefined;
}

export const REGION = /^[\w-]{1,64}$/;
// Content-MD5 is signed, and covers the body at half the cost of a second hash.
const PAYLOAD = { 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD' };

/** `service` is `aws`, or an alias's name. */
export async function findAwsSettings(
  service: string,
  bucket: string,
  settings: StorageSettings,
): Promise<{ region: string; endpoint: string | undefined }> {
  const secret = await findSecret(service, bucket, settings);
  const profile = (await parseKnownFiles({ ignoreCache: true }))[getProfileName({})];
  const region =
    (secret && optionalField(secret, 'AWS_DEFAULT_REGION')) ??
    environment('AWS_REGION', 'AWS_DEFAULT_REGION') ??
    profile?.region ??
    'us-east-1';
  if (!REGION.test(region)) {
    throw new RexError(
      'REX_INVALID_ARGUMENT',
      `${quote(region)} is not the name of an AWS region.`,
    );
  }
  const endpoint = environment('AWS_ENDPOINT_URL_S3', 'AWS_ENDPOINT_URL') ?? profile?.endpoint_url;
  return { region, endpoint: endpoint && endpointFrom(endpoint, 'AWS_ENDPOINT_URL') };
}

function keysIn(secret: Secret): () => Promise<Keys> {
  const keys = {
    accessKeyId: requiredField(secret, 'AWS_ACCESS_KEY_ID'),
    secretAccessKey: requiredField(secret, 'AWS_SECRET_ACCESS_KEY'),
    sessionToken: optionalField(secret, 'AWS_SESSION_TOKEN'),
  };
  return () => Promise.resolve(keys);
}

/** The chain renews temporary keys by itself, before they expire. */
async function standardChain(): Promise<(() => Promise<Keys>) | undefined> {
  const { defaultProvider } = await import('@aws-sdk/credential-provider-node');
  const provider = defaultProvider({ ignoreCache: true });
  try {
    await provider();
    return provider;
  } catch (error) {
    const isEndOfChain = error instanceof Error && error.message.includes('from any providers');
    if (!isEndOfChain) throw error;
    const profile = environment('AWS_PROFILE');
    if (profile === undefined) return undefined;
    throw new Error(`the profile ${quote(profile)} gives none`, { cause: error });
  }
}

function signable({ method, url, headers }: Outgoing): Parameters<SignatureV4['presign']>[0] {
  const present = Object.entries({ ...headers, host: url.host }).flatMap(([name, value]) =>
    // Caches on the way may change these two.
    (value as string | undefined) === undefined || name === 'range' || name === 'accept-encoding'
      ? []
      : [[name, value] as const],
  );
  return {
    method,
    protocol: url.protocol,
    hostname: url.hostname,
    path: url.pathname,
    query: Object.fromEntries(url.searchParams),
    headers: Object.fromEntries(present),
  };
}

export async function findAwsCredentials(
  service: string,
  bucket: string,
  settings: StorageSettings,
  region: () => string,
): Promise<AwsCredentials | undefined> {
  const secret = await findSecret(service, bucket, settings);
  const keys = secret ? keysIn(secret) : await standardChain();
  if (!keys) return undefined;
  const signer = new SignatureV4({
    service: 's3',
    region: () => Promise.resolve(region()),
    credentials: keys,
    sha256: Hash.bind(null, 'sha256'),
    // S3 signs the path as it is sent, escaped once.
    uriEscapePath: false,
  });
  return {
    async sign(request) {
      const { headers } = await signer.sign(signable(withHeaders(request, PAYLOAD)));
      return withHeaders(request, { ...headers, host: undefined });
    },
    async presign(url, seconds) {
      const unsigned = new Set(Object.keys(PAYLOAD));
      const { query } = await signer.presign(signable({ method: 'GET', url, headers: PAYLOAD }), {
        expiresIn: seconds,
        unhoistableHeaders: unsigned,
        unsignableHeaders: unsigned,
      });
      // The URL dies with the keys that signed it.
      const keysEnd = (await keys()).expiration?.getTime() ?? Infinity;
      return {
        url: url.origin + url.pathname + formatQuery(query as Record<string, string>),
        expires: new Date(Math.min(Date.now() + 1000 * seconds, keysEnd)),
      };
    },
  };
}
