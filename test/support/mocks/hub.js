// The Hugging Face Hub, from its documentation. hub.test.js reads from it with huggingface_hub.
import { createHash, randomUUID } from 'node:crypto';

import { content, json, redirect } from '../internet.js';

const hash = (algorithm, ...parts) =>
  parts.reduce((state, part) => state.update(part), createHash(algorithm)).digest('hex');
const gitHash = (bytes) => hash('sha1', `blob ${bytes.length}\0`, bytes);
const isLarge = (bytes) => bytes.length > 100_000;
const refusal = (status, code, message, headers) =>
  json({ error: message }, status, {
    'x-error-code': code,
    'x-error-message': message,
    ...headers,
  });

const RESOLVE = /^(\/api\/resolve-cache\/models)?\/([^/]+\/[^/]+)(?:\/resolve)?\/([^/]+)\/(.+)$/;
const API = /^\/api\/models\/([^/]+\/[^/]+)(?:\/(revision|tree)\/([^/]+)(?:\/(.+))?)?$/;

/** One repository, `org/name`. `access` is `public`, `private` or `gated`. */
export function mockHub({ access = 'public', token = 'hf_s3cret-for-tests', pageSize = 3 } = {}) {
  const commits = new Map();
  const branches = new Map();
  const addresses = new Map();

  function commit(changes, branch = 'main') {
    const sha = hash('sha1', randomUUID());
    const files = Object.entries(changes).map(([path, bytes]) => [path, Buffer.from(bytes)]);
    commits.set(sha, new Map([...(commits.get(branches.get(branch)) ?? []), ...files]));
    branches.set(branch, sha);
    return sha;
  }
  commit({});

  function tree(url, files, folder) {
    const prefix = folder ? `${decodeURIComponent(folder)}/` : '';
    const isDeep = /^true$/i.test(url.searchParams.get('recursive'));
    const items = new Map();
    for (const [path, bytes] of files) {
      if (!path.startsWith(prefix)) continue;
      const slash = path.indexOf('/', prefix.length);
      if (slash >= 0) {
        items.set(path.slice(0, slash), { type: 'directory', oid: '0'.repeat(40), size: 0 });
      }
      if (slash < 0 || isDeep) {
        items.set(path, { type: 'file', oid: gitHash(bytes), size: bytes.length });
      }
    }
    if (prefix && items.size === 0) return refusal(404, 'EntryNotFound', 'Entry not found');
    const start = Number(url.searchParams.get('cursor'));
    const next = new URL(url);
    next.searchParams.set('cursor', start + pageSize);
    const page = [...items]
      .slice(start, start + pageSize)
      .map(([path, item]) => ({ ...item, path }));
    return json(page, 200, start + pageSize < items.size ? { link: `<${next}>; rel="next"` } : {});
  }

  function resolve(request, sha, path, isCache) {
    const bytes = commits.get(sha).get(decodeURIComponent(path));
    const pinned = { 'x-repo-commit': sha };
    if (!bytes) return refusal(404, 'EntryNotFound', 'Entry not found', pinned);
    if (isCache) return content(request, bytes, { ...pinned, etag: `"${gitHash(bytes)}"` });
    if (!isLarge(bytes)) {
      return redirect(`/api/resolve-cache/models/org/name/${sha}/${path}`, 307, pinned);
    }
    const signature = `s3cret-${randomUUID()}`;
    addresses.set(signature, bytes);
    return redirect(
      `https://cdn.example.test/blob?Expires=4102444800&Signature=${signature}`,
      302,
      {
        ...pinned,
        'x-linked-etag': `"${hash('sha256', bytes)}"`,
        'x-linked-size': bytes.length,
      },
    );
  }

  function site(request) {
    const { url, headers } = request;
    const api = API.exec(url.pathname);
    const [, cache, resolved, resolvedRevision, path] = (!api && RESOLVE.exec(url.pathname)) || [];
    const [, repository = resolved, action, revision = resolvedRevision ?? 'main', folder] =
      api ?? [];
    if (repository === 'org/old-name') {
      return redirect(request.path.replace('old-name', 'name'), 307);
    }

    const isMember = headers.authorization === `Bearer ${token}`;
    const denied = headers.authorization ? 404 : 401;
    if (repository !== 'org/name' || (access === 'private' && !isMember)) {
      return refusal(denied, 'RepoNotFound', 'Repository not found');
    }
    if (access === 'gated' && !isMember && !api) {
      return refusal(
        headers.authorization ? 403 : 401,
        'GatedRepo',
        'Access to model org/name is restricted.',
      );
    }
    const sha = branches.get(decodeURIComponent(revision)) ?? revision;
    if (!commits.has(sha)) return refusal(404, 'RevisionNotFound', `Invalid rev id: ${revision}`);
    if (!api) return resolve(request, sha, path, cache !== undefined);
    if (action === 'tree') return tree(url, commits.get(sha), folder);
    const siblings = [...commits.get(sha).keys()].map((rfilename) => ({ rfilename }));
    return json({ id: repository, sha, siblings });
  }

  function cdn(request) {
    const bytes = addresses.get(request.url.searchParams.get('Signature'));
    return bytes
      ? content(request, bytes, { etag: '"of-the-cdn"' })
      : { status: 403, body: 'Expired' };
  }

  return {
    token,
    commit,
    expireAddresses: () => addresses.clear(),
    hosts: { 'huggingface.co': site, 'hub.example.test': site, 'cdn.example.test': cdn },
  };
}
