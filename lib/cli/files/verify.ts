import { inBulk } from '../../files/cloudfiles/bulk.js';
import type { Shelf, Stored } from '../../files/cloudfiles/shelf.js';
import { FileError, invalid } from '../../files/errors.js';
import { type FilesFlags, namesIn, printLine, select, type Selection } from './selection.js';

interface Side {
  readonly shelf: Shelf;
  readonly stored: Stored;
}

/** By a checksum that a store has, if either has one. What lacks it is read. */
async function differenceOf(
  source: Side,
  target: Side,
  signal: AbortSignal,
): Promise<string | undefined> {
  const [a, b] = [source.stored.stat, target.stored.stat];
  if (a.size !== b.size) return `${a.size} bytes against ${b.size}`;
  const algorithm = (a.checksum ?? b.checksum)?.algorithm ?? 'md5';
  const [first, second] = await Promise.all(
    [source, target].map(async ({ shelf, stored: { key, stat } }) =>
      stat.checksum?.algorithm === algorithm
        ? stat.checksum
        : shelf.place.folder.checksumOf(key, algorithm, signal),
    ),
  );
  return first?.hex === second?.hex ? undefined : `the ${algorithm} differs`;
}

async function allNames(selection: Selection, signal: AbortSignal): Promise<Set<string>> {
  const names = new Set<string>();
  for await (const name of namesIn(selection, signal)) names.add(name);
  return names;
}

export async function verify(
  sourcePath: string,
  targetPath: string,
  flags: FilesFlags & { onlyMatching?: boolean; verbose?: boolean },
): Promise<void> {
  const { signal } = flags;
  const [source, target] = [await select(sourcePath, flags), await select(targetPath, flags)];
  const isPair = source.kind === 'file';
  if (isPair !== (target.kind === 'file')) {
    throw invalid('The source and the target must both be files, or both folders.');
  }
  const ours = await allNames(source, signal);
  const theirs = isPair ? ours : await allNames(target, signal);
  if (ours.size + theirs.size === 0) {
    throw new FileError('ENOENT', 'Neither has any files. Check the paths.');
  }
  const shared = [...ours].filter((name) => theirs.has(name));
  const unmatched = [
    ...[...ours].filter((name) => !theirs.has(name)).map((name) => `${name}: only in the source`),
    ...[...theirs].filter((name) => !ours.has(name)).map((name) => `${name}: only in the target`),
  ];

  const sideOf = async ({ files, prefix }: Selection, name: string): Promise<Side | undefined> => {
    const shelf = await files.connect(signal);
    const stored = await shelf.find(isPair ? prefix : name, signal);
    return stored && { shelf, stored };
  };
  const problems = flags.onlyMatching ? [] : [...unmatched];
  let matching = 0;
  const comparisons = inBulk('Verify', shared, flags, async (name) => {
    const [from, to] = await Promise.all([sideOf(source, name), sideOf(target, name)]);
    const difference = from && to ? await differenceOf(from, to, signal) : 'it has gone';
    return difference && `${name}: ${difference}`;
  });
  for await (const problem of comparisons) {
    if (problem === undefined) matching++;
    else problems.push(problem);
  }

  const ignored = `${flags.onlyMatching ? unmatched.length : 0} ignored.`;
  if (problems.length === 0) {
    return printLine(`success. ${matching} files matching. ${ignored}`, signal);
  }
  for (const problem of flags.verbose ? problems.sort() : []) await printLine(problem, signal);
  await printLine(`failed. ${problems.length} failed. ${matching} succeeded. ${ignored}`, signal);
  process.exitCode = 1;
}
