// The command line of Python's cloud-files, with its flags.
import type { Command } from 'commander';

import { numberIn } from '../flags.js';

const count = numberIn(1, Infinity, true);
const COMPRESSION = [
  '-c, --compression <name>',
  'same, none, gzip, br, zstd, xz or bz2',
  'same',
] as const;
const PROGRESS = ['--progress', 'show how many files are done'] as const;
const NO_SIGN = ['--no-sign-request', 'read with no credentials'] as const;

const load = {
  look: () => import('../files/look.js'),
  change: () => import('../files/change.js'),
  verify: () => import('../files/verify.js'),
  xfer: () => import('../files/xfer.js'),
  alias: () => import('../files/alias.js'),
};

export function addFiles(program: Command, signal: AbortSignal): void {
  const files = program
    .command('files')
    .description('list, copy and remove files in any store')
    .option(
      '-p, --parallel <count>',
      'multiplies the 20 requests at once; 0 is the number of cores',
      numberIn(0, 256, true),
      1,
    );
  /** A command's flags, with those that all share. */
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- commander's are untyped
  const flagsOf = <Flags>(command: Command): Flags =>
    ({ ...command.optsWithGlobals(), signal }) as Flags;

  const ls = files
    .command('ls <path>')
    .description('list the files whose paths begin so; a * at the end keeps to one folder')
    .option('--shortpath', 'leave out the folder')
    .option('--flat', 'keep to one folder')
    .option('-e, --expr', 'list a prefix for each character in [brackets]')
    .option(...NO_SIGN)
    .action(async (path: string): Promise<void> => (await load.look()).ls(path, flagsOf(ls)));

  const cp = files
    .command('cp <paths...>')
    .usage('[options] <source...> <destination>')
    .description(
      'copy files; - reads the sources from standard input, or writes to standard output',
    )
    .option('-r, --recursive', 'copy folders')
    .option(...COMPRESSION)
    .option(...PROGRESS)
    .option('-b, --block-size <count>', 'the most files under way at once', count, 128)
    .option('--part-bytes <count>', 'larger files go up in parts', count, 100e6)
    .option(...NO_SIGN)
    .action(async (paths: string[]): Promise<void> => (await load.change()).cp(paths, flagsOf(cp)));

  const rm = files
    .command('rm <paths...>')
    .description('remove files; - reads their paths from standard input')
    .option('-r, --recursive', 'remove folders')
    .option(...PROGRESS)
    .option('-b, --block-size <count>', 'the most files under way at once', count, 128)
    .action(async (paths: string[]): Promise<void> => (await load.change()).rm(paths, flagsOf(rm)));

  const cat = files
    .command('cat <paths...>')
    .description('print files, decompressed; - reads their paths from standard input')
    .option('-r, --range <start-end>', 'only the bytes from start up to end')
    .option(...NO_SIGN)
    .action(async (paths: string[]): Promise<void> => (await load.look()).cat(paths, flagsOf(cat)));

  const du = files
    .command('du <paths...>')
    .description('print the sizes of files, as they are stored')
    .helpOption('--help')
    .option('-s, --summarize', 'one line for each path')
    .option('-c, --grand-total', 'and a line for them all')
    .option('-h, --human-readable', 'in KiB, MiB and so on')
    .action(async (paths: string[]): Promise<void> => (await load.look()).du(paths, flagsOf(du)));

  const head = files
    .command('head <paths...>')
    .description("print each file's size, type, encoding and hashes, as a line of JSON")
    .action(async (paths: string[]): Promise<void> =>
      (await load.look()).head(paths, flagsOf(head)),
    );

  const verify = files
    .command('verify <source> <target>')
    .description('compare two files or folders by size and hash')
    .option('-m, --only-matching', 'pass over files that only one of them has')
    .option('-v, --verbose', 'name each file that differs')
    .option('--md5', 'has no effect: a hash that a store lacks is always computed')
    .option('--multipart-threshold <bytes>', 'has no effect, for the same reason')
    .option('--part-size <bytes>', 'has no effect, for the same reason')
    .action(async (source: string, target: string): Promise<void> =>
      (await load.verify()).verify(source, target, flagsOf(verify)),
    );

  const xfer = files.command('xfer').description('a copy that can be stopped, resumed and shared');
  const init = xfer
    .command('init <source> <destination>')
    .description('list the files into a new database')
    .requiredOption('--db <path>', 'the database')
    .option(...COMPRESSION)
    .action(async (source: string, destination: string): Promise<void> =>
      (await load.xfer()).init(source, destination, flagsOf(init)),
    );
  const execute = xfer
    .command('execute <db>')
    .description('copy what is left, and then delete the database')
    .option(...PROGRESS)
    .option(
      '--lease-msec <ms>',
      "for several workers: how long a silent one's files stay its own",
      numberIn(0, Infinity, true),
      0,
    )
    .option('-b, --block-size <count>', 'how many files to take at a time', count, 200)
    .action(async (db: string): Promise<void> => (await load.xfer()).execute(db, flagsOf(execute)));

  const alias = files.command('alias').description('names for other S3 servers');
  alias
    .command('ls')
    .description('list them')
    .action(async () => (await load.alias()).ls());
  alias
    .command('add <name> <host>')
    .description('have name:// stand for such as s3://https://example.com/')
    .action(async (name: string, host: string) => (await load.alias()).add(name, host));
  alias
    .command('rm <name>')
    .description('remove one')
    .action(async (name: string) => (await load.alias()).rm(name));
}
