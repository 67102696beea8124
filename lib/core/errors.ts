/** What went wrong, for programs. A code keeps its meaning for ever; messages may change. */
export type ErrorCode =
  | 'REX_INVALID_ARGUMENT'
  | 'REX_NOT_FOUND'
  | 'REX_UNAUTHENTICATED'
  | 'REX_PERMISSION_DENIED'
  | 'REX_STORAGE'
  | 'REX_RANGE_UNSUPPORTED'
  | 'REX_FILE_CHANGED'
  | 'REX_FETCH_LIMIT'
  | 'REX_BAD_FILE'
  | 'REX_UNSUPPORTED'
  | 'REX_NO_GRAPH'
  | 'REX_BUDGET_TOO_SMALL'
  | 'REX_CONTEXT_EXCEEDED'
  | 'REX_SETUP'
  | 'REX_ENGINE'
  | 'REX_CLOSED';

export interface RexErrorOptions extends ErrorOptions {
  readonly url?: string | undefined;
  readonly status?: number | undefined;
}

/** Every error that Rex raises. The message names the cause and, where there is one, the fix. */
export class RexError extends Error {
  override readonly name = 'RexError';
  /** Of an error from storage: the file's URL or path, without credentials. */
  declare url?: string;
  /** Of an error from storage: the HTTP status, if there was one. */
  declare status?: number;

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: RexErrorOptions,
  ) {
    super(message, options);
    if (options?.url !== undefined) this.url = options.url;
    if (options?.status !== undefined) this.status = options.status;
  }
}

/** The `code` of a Rex, Node or undici error. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

export function messageOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  return error.message || (codeOf(error) ?? error.name);
}

/** For what the code itself guarantees but the type checker cannot see. */
export function defined<T>(value: T | undefined): T {
  if (value === undefined) throw new Error('Internal error: a value is missing.');
  return value;
}
