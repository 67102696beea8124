/** How far the present piece of work has come. */
export interface Progress {
  /** What is being done, for people: `Downloading libtorch`, `Token 3`. */
  readonly label: string;
  readonly doneBytes: number;
  readonly totalBytes: number;
}

/** What every long call takes. */
export interface CallOptions {
  /** Stops the call, which then rejects with the signal's reason. */
  readonly signal?: AbortSignal | undefined;
  readonly onProgress?: ((progress: Progress) => void) | undefined;
}
