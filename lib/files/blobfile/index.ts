// rex-framework/blobfile. What is exported here is kept for ever.
export { FileError, FileError as Error, RequestFailure } from '../errors.js';
export { BlobFile, type BlobFileOptions } from './blob-file.js';
export { type BlobfileConfig, configure, setLogCallback } from './configure.js';
export { copy, type CopyOptions, exists, getUrl, md5, remove, type Stat, stat } from './files.js';
export { isdir, listdir, makedirs, rmdir, rmtree, walk, type WalkOptions } from './folders.js';
export { glob } from './glob.js';
export { basename, dirname, join } from './names.js';
export type { BlobReader } from './reader.js';
export type { BlobWriter } from './writer.js';
