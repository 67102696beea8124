// ls, cat, du and head.
import { fileProblem, invalid } from '../../files/errors.js';
import { isLocal, splitPath } from '../../files/paths.js';
import {
  type FilesFlags,
  namesIn,
  pathsFrom,
  patternOf,
  print,
  printLine,
  select,
} from './selection.js';

const MOST_PREFIXES = 100_000;

/** `a[bc]` gives `ab` and `ac`. */
function expansionsOf(expression: string): string[] {
  return expression.split(/\[([^\]]+)\]/).reduce(
    (starts, part, index) => {
      const endings = index % 2 === 0 ? [part] : [...new Set(part)];
      if (starts.length * endings.length > MOST_PREFIXES) {
        throw invalid(
          `The expression stands for over ${MOST_PREFIXES} prefixes. Use fewer brackets.`,
        );
      }
      return starts.flatMap((start) => endings.map((ending) => start + ending));
    },
    [''],
  );
}

export async function ls(
  given: string,
  flags: FilesFlags & { shortpath?: boolean; flat?: boolean; expr?: boolean },
): Promise<void> {
  const { signal } = flags;
  for (const path of flags.expr ? expansionsOf(given) : [given]) {
    const selection = patternOf(path, flags);
    const { root, key } = splitPath(selection.files.cloudpath);
    const folder = flags.shortpath ? '' : (isLocal(path) ? 'file://' : '') + root + key;
    const flat = selection.flat || (flags.flat ?? false);
    for await (const name of namesIn({ ...selection, flat }, signal)) {
      await printLine(folder + name, signal);
    }
  }
}

function parseRange(text: string | undefined): { start?: number; end?: number } {
  if (text === undefined) return {};
  const [, start, end] = /^(\d*)-(\d*)$/.exec(text) ?? [];
  if (start === undefined) throw invalid('A range must be of the form 0-100, 100- or -100.');
  return { start: Number(start), ...(end && { end: Number(end) }) };
}

export async function cat(
  given: readonly string[],
  flags: FilesFlags & { range?: string },
): Promise<void> {
  const { signal } = flags;
  const range = parseRange(flags.range);
  for (const path of await pathsFrom(given, signal)) {
    const selection = await select(path, flags);
    if (selection.kind === 'folder') throw fileProblem('EISDIR', path);
    const shelf = await selection.files.connect(signal);
    for await (const name of namesIn(selection, signal)) {
      const stored = await shelf.find(name, signal);
      if (!stored || stored.encoding !== undefined) {
        const content = await selection.files.get({ path: name, ...range }, { signal });
        if (!content) throw fileProblem('ENOENT', shelf.describe(name));
        await print(content, signal);
        continue;
      }
      const { start: offset = 0, end = Infinity } = range;
      const chunks = shelf.place.folder.readStream(stored.key, {
        offset,
        length: end - offset,
        signal,
      });
      for await (const chunk of chunks) await print(chunk, signal);
    }
  }
}

function inUnits(bytes: number): string {
  const power = Math.min(6, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return power === 0
    ? `${bytes} Bytes`
    : `${(bytes / 1024 ** power).toFixed(2)} ${'KMGTPE'.charAt(power - 1)}iB`;
}

export async function du(
  given: readonly string[],
  flags: FilesFlags & { summarize?: boolean; grandTotal?: boolean; humanReadable?: boolean },
): Promise<void> {
  const { signal } = flags;
  const report = (bytes: number, name: string): Promise<void> =>
    printLine(`${flags.humanReadable ? inUnits(bytes) : bytes}\t${name}`, signal);
  let grandTotal = 0;
  for (const path of await pathsFrom(given, signal)) {
    const { kind, files, prefix, flat } = await select(path, flags, true);
    // A listing has the sizes, so no file is asked for its own.
    const entries =
      kind === 'file'
        ? [{ path, size: (await files.size(prefix, { signal })) ?? 0 }]
        : (await files.connect(signal)).list(prefix, flat, signal);
    let total = 0;
    for await (const { path: name, size } of entries) {
      total += size;
      if (!flags.summarize) await report(size, name);
    }
    if (flags.summarize) await report(total, path);
    grandTotal += total;
  }
  if (flags.grandTotal) await report(grandTotal, 'total');
}

export async function head(given: readonly string[], flags: FilesFlags): Promise<void> {
  const { signal } = flags;
  for (const path of await pathsFrom(given, signal)) {
    const selection = await select(path, flags);
    for await (const name of namesIn(selection, signal)) {
      await printLine(
        JSON.stringify({ path: name, ...(await selection.files.head(name, { signal })) }),
        signal,
      );
    }
  }
}
