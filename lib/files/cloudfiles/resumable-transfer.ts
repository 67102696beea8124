import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { resolve } from 'node:path';

import { sleep } from '../../core/async.js';
import { Meter } from '../../core/meter.js';
import { isCount } from '../../core/numbers.js';
import { guarded, invalid } from '../errors.js';
import { isLocal, localPath } from '../paths.js';
import { forgetStores } from '../places.js';
import { inBulk } from './bulk.js';
import { CloudFiles } from './cloud-files.js';
import { encodingFor } from './compression.js';
import { type Claim, JobList } from './job-list.js';
import { transfer } from './one-file.js';
import type { BulkOptions, Compression, Many, TransferOptions } from './types.js';

interface InitOptions extends Pick<TransferOptions, 'reencode' | 'signal'> {
  /** By default, every file. */
  readonly paths?: Many<string> | undefined;
}

interface ExecuteOptions extends Omit<BulkOptions, 'total'> {
  /** Needed with several workers: how long the files of one that has gone silent stay its own. */
  readonly leaseMsec?: number | undefined;
  /** How many files a worker takes at a time. By default 200. */
  readonly blockSize?: number | undefined;
}

const CHECKPOINT_MS = 1000;

/** A worker may start in another folder. */
function lasting(cloudpath: string): string {
  return isLocal(cloudpath)
    ? `file://${resolve(localPath(cloudpath)).replaceAll('%', '%25')}`
    : cloudpath;
}

/** A copy of many files that can be stopped at any moment, and shared among workers. */
export class ResumableTransfer {
  constructor(
    readonly dbPath: string,
    private readonly defaults: ExecuteOptions = {},
  ) {}

  /** Lists the files into a new database. */
  init(
    source: string,
    destination: string,
    { paths, reencode, signal }: InitOptions = {},
  ): Promise<void> {
    return guarded(() => {
      const encoding =
        reencode === undefined || reencode === null ? null : (encodingFor(reencode) ?? '');
      const job = { source: lasting(source), dest: lasting(destination), reencode: encoding };
      return JobList.create(this.dbPath, job, paths ?? new CloudFiles(source).list({ signal }));
    });
  }

  /** Resolves when every file has been copied, by this worker or another. */
  execute(given: ExecuteOptions = {}): Promise<void> {
    const options = { ...this.defaults, ...given };
    const { leaseMsec = 0, blockSize = 200, progress, signal } = options;
    return guarded(async () => {
      if (!isCount(leaseMsec) || !isCount(blockSize) || blockSize === 0) {
        throw invalid('leaseMsec and blockSize must be whole numbers, and blockSize above 0.');
      }
      using list = JobList.open(this.dbPath);
      const { total, finished } = list.count();
      using meter = new Meter('Transfer', progress, total, { done: finished });
      while (!list.isFinished) {
        // A store that is opened anew clears away what a killed worker left on a disk.
        if (list.hasExpiredLease) forgetStores();
        const claims = list.claim(blockSize, leaseMsec);
        if (claims.length > 0) await copyBlock(list, claims, meter, options);
        else await sleep(Math.min(CHECKPOINT_MS, leaseMsec / 4 || Infinity), signal);
      }
    });
  }

  /** Deletes the database if the transfer has finished, and otherwise keeps it. */
  close(): Promise<void> {
    return guarded(async () => {
      if (!existsSync(this.dbPath)) return;
      {
        using list = JobList.open(this.dbPath);
        if (!list.isFinished) return;
      }
      await rm(this.dbPath, { force: true });
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

async function copyBlock(
  list: JobList,
  claims: readonly Claim[],
  meter: Meter,
  options: ExecuteOptions,
): Promise<void> {
  const { leaseMsec = 0, parallel, signal } = options;
  const { source, dest, reencode } = list.job;
  const [from, to] = [
    await new CloudFiles(source).connect(signal),
    await new CloudFiles(dest).connect(signal),
  ];
  const held = new Set(claims.map(({ id }) => id));
  const done: number[] = [];
  const checkpoint = (leaseMs: number): void => {
    list.finish(done);
    for (const id of done.splice(0)) held.delete(id);
    list.renew(held, leaseMs);
  };
  const timer = setInterval(
    () => {
      try {
        checkpoint(leaseMsec);
      } catch {
        // The checkpoint at the block's end reports it, if it lasts.
      }
    },
    Math.min(CHECKPOINT_MS, leaseMsec / 3 || Infinity),
  );
  try {
    const copies = inBulk('', claims, { parallel, signal }, async ({ id, filename }) => {
      await transfer(from, to, filename, { reencode: reencode as Compression, signal });
      done.push(id);
    });
    while (!(await copies.next()).done) meter.count();
  } finally {
    clearInterval(timer);
    checkpoint(0);
  }
}
