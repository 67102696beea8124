// OneDrive through Microsoft Graph, from its documentation. The drive's id is `b!drive`.
import { randomUUID } from 'node:crypto';

import { content, json, redirect } from '../internet.js';

const QUANTUM = 320 * 1024;
const ROUTE = /^\/v1\.0\/(?:me\/drive|drives\/b!drive)\/root(?::\/([^:]+):?)?(?:\/(\w+))?$/;
const failure = (status, code) => json({ error: { code, message: `It is ${code}.` } }, status);

export function mockOneDrive(logins) {
  const [files, madeFolders] = [new Map(), new Set()];
  const [addresses, sessions, copies] = [new Map(), new Map(), new Map()];
  const within = (folder) =>
    [...files.keys(), ...madeFolders].filter(
      (path) => folder === '' || path.startsWith(`${folder}/`),
    );
  const put = (path, bytes) =>
    files.set(path, { bytes: Buffer.from(bytes), tag: randomUUID(), time: new Date() });
  const address = (kind, map, value) => {
    const secret = `s3cret-${randomUUID()}`;
    map.set(secret, value);
    return `https://files.example.test/${kind}?tempauth=${secret}`;
  };

  function item(path) {
    const common = {
      id: `id:${path}`,
      name: path.replace(/.*\//, ''),
      parentReference: { driveId: 'b!drive' },
    };
    const file = files.get(path);
    if (!file) {
      const childCount = within(path).length;
      const isThere = path === '' || childCount > 0 || madeFolders.has(path);
      return isThere ? { ...common, folder: { childCount } } : undefined;
    }
    return {
      ...common,
      file: { mimeType: 'application/octet-stream' },
      size: file.bytes.length,
      cTag: `"c:${file.tag}"`,
      lastModifiedDateTime: file.time.toISOString(),
      '@microsoft.graph.downloadUrl': address('download', addresses, path),
    };
  }

  function children(url, folder) {
    const start = folder === '' ? 0 : folder.length + 1;
    const paths = [
      ...new Set(
        within(folder).map((path) => path.slice(0, start) + path.slice(start).split('/')[0]),
      ),
    ];
    // A page may be empty and not the last, as the first is here.
    const first = Number(url.searchParams.get('$skiptoken'));
    const end = url.searchParams.has('$skiptoken')
      ? first + Number(url.searchParams.get('$top'))
      : 0;
    const next = new URL(url);
    next.searchParams.set('$skiptoken', end);
    return json({
      value: paths.slice(first, end).map(item),
      '@odata.nextLink': end < paths.length ? next : undefined,
    });
  }

  function graph(request) {
    const { method, url, body } = request;
    if (!logins.allows(request)) return failure(401, 'InvalidAuthenticationToken');
    const match = ROUTE.exec(url.pathname.replace('%21', '!'));
    if (!match) return failure(404, 'itemNotFound');
    const [path, action] = [decodeURIComponent(match[1] ?? ''), match[2]];
    if (method === 'PUT' && action === 'content') return (put(path, body), json(item(path), 201));
    if (action === 'createUploadSession') {
      const mayReplace = JSON.parse(body).item['@microsoft.graph.conflictBehavior'] === 'replace';
      if (files.has(path) && !mayReplace) return failure(409, 'nameAlreadyExists');
      return json({ uploadUrl: address('upload', sessions, { path, bytes: Buffer.alloc(0) }) });
    }
    if (!item(path)) return failure(404, 'itemNotFound');
    if (action === 'children' && method === 'POST') {
      const folder = `${path}/${JSON.parse(body).name}`.replace(/^\//, '');
      if (item(folder)) return failure(409, 'nameAlreadyExists');
      return (madeFolders.add(folder), json(item(folder), 201));
    }
    if (action === 'children') return children(url, path);
    if (action === 'copy') {
      const { name, parentReference } = JSON.parse(body);
      const target = `${parentReference.id.slice('id:'.length)}/${name}`.replace(/^\//, '');
      return redirect(address('monitor', copies, { path, target, polls: 0 }), 202);
    }
    if (method !== 'DELETE') return json(item(path));
    for (const doomed of [path, ...within(path)]) {
      files.delete(doomed);
      madeFolders.delete(doomed);
    }
    return { status: 204 };
  }

  function upload({ method, headers, body }, secret) {
    const session = sessions.get(secret);
    if (!session) return failure(404, 'itemNotFound');
    if (method === 'DELETE') return (sessions.delete(secret), { status: 204 });
    const expected = () => ({ nextExpectedRanges: [`${session.bytes.length}-`] });
    if (method === 'GET') return json(expected());
    const [first, last, total] = /^bytes (\d+)-(\d+)\/(\d+)$/
      .exec(headers['content-range'])
      .slice(1)
      .map(Number);
    if (first !== session.bytes.length) return failure(416, 'invalidRange');
    if (last + 1 < total && body.length % QUANTUM !== 0) return failure(400, 'invalidRequest');
    session.bytes = Buffer.concat([session.bytes, body]);
    if (session.bytes.length < total) return json(expected(), 202);
    sessions.delete(secret);
    put(session.path, session.bytes);
    return json(item(session.path), 201);
  }

  function storage(request) {
    if (request.headers.authorization) return failure(401, 'unauthenticated');
    const secret = request.url.searchParams.get('tempauth');
    if (request.url.pathname === '/upload') return upload(request, secret);
    const copy = copies.get(secret);
    if (copy && ++copy.polls < 2) return json({ status: 'inProgress' }, 202);
    if (copy) return (put(copy.target, files.get(copy.path).bytes), json({ status: 'completed' }));
    if (!addresses.has(secret)) return failure(401, 'unauthenticated');
    const file = files.get(addresses.get(secret));
    return file
      ? content(request, file.bytes, { etag: `"${file.tag}"` })
      : failure(404, 'itemNotFound');
  }

  return {
    put,
    unfinishedUploads: () => [...sessions.values()],
    expireAddresses: () => addresses.clear(),
    hosts: { 'graph.microsoft.com': graph, 'files.example.test': storage },
  };
}
