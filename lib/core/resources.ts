/** Things to close together, last first. Node 20 has no `AsyncDisposableStack`. */
export class Resources implements AsyncDisposable {
  readonly #held = new Set<AsyncDisposable>();

  readonly own = <T extends AsyncDisposable | undefined>(resource: T): T => {
    if (resource) this.#held.add(resource);
    return resource;
  };

  /** Closes them all if `make` fails. */
  async closingOnFailure<T>(make: () => Promise<T>): Promise<T> {
    try {
      return await make();
    } catch (error) {
      await this[Symbol.asyncDispose]();
      throw error;
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const resource of [...this.#held].reverse()) await resource[Symbol.asyncDispose]();
  }
}
