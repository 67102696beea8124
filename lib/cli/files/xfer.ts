import { ResumableTransfer } from '../../files/cloudfiles/resumable-transfer.js';
import { type FilesFlags, reencodingOf } from './selection.js';

export function init(
  source: string,
  destination: string,
  { db, compression, signal }: FilesFlags & { db: string; compression: string },
): Promise<void> {
  return new ResumableTransfer(db).init(source, destination, {
    reencode: reencodingOf(compression),
    signal,
  });
}

export async function execute(
  db: string,
  flags: FilesFlags & { leaseMsec: number; blockSize: number },
): Promise<void> {
  const transfer = new ResumableTransfer(db);
  await transfer.execute(flags);
  await transfer.close();
}
