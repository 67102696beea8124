import { Mutex } from '../core/async.js';
import { defined } from '../core/errors.js';
import { largest, sum } from '../core/numbers.js';
import type { Settings } from '../core/settings.js';
import type { Tensor } from '../core/tensor.js';
import { Engine, type Frame } from '../engine/engine.js';
import type { Addon } from '../engine/native.js';
import type { StorageContext } from '../storage/folder.js';
import { Cache } from './cache.js';
import { ExpertPlanner } from './experts.js';
import { Fetcher } from './fetcher.js';
import { Lane, type Lease } from './lane.js';
import { TileLoader } from './loader.js';
import type { Step } from './lower.js';
import { leaseStep, Pass, type PassContext, type PassCounters, type PassRequest } from './pass.js';
import type { Plan } from './plan.js';
import { Ring } from './ring.js';

export interface StreamerOptions {
  readonly addon: Addon;
  readonly device: string;
  readonly storage: StorageContext;
  readonly settings: Settings;
}

/** Owns the pool, and runs a plan's passes through it, one at a time. */
export class Streamer implements AsyncDisposable {
  readonly counters: PassCounters = { passes: 0, stallMs: 0, usedBytes: 0, hitBytes: 0 };
  readonly #engine: Engine;
  readonly #loader: TileLoader;
  readonly #context: PassContext;
  readonly #scheduler: Settings['scheduler'];
  readonly #turns = new Mutex();
  /** The leases of the pass that is expected next. */
  #upcoming: Lease[] | undefined;

  constructor(
    readonly plan: Plan,
    { addon, device, storage, settings }: StreamerOptions,
  ) {
    const { scratchBytes, onDemandBytes, windowBytes, tileBytes } = plan.layout;
    const { scheduler, cache } = settings;
    // The staging area and the pool are all the memory for weights, so the budget always holds.
    plan.chunking?.useSlots(plan.layout.chunkSlots);
    this.#engine = new Engine(addon, {
      device,
      program: plan.program,
      poolBytes: plan.poolBytes,
      scratchBytes,
    });
    // Sequential mode merges nothing. Otherwise several requests must fit in the window, or the
    // link would idle while one is computed with.
    const fetcher = new Fetcher(
      storage,
      scheduler.schedulerMode === 'graph' ? Math.max(2 * tileBytes, windowBytes / 8) : 0,
    );
    this.#loader = new TileLoader(this.#engine, fetcher);
    this.#scheduler = scheduler;
    const forget = this.#loader.forget.bind(this.#loader);
    const usesPerPass = sum(plan.steps, ({ tiles }) => tiles.length);
    const tileCache =
      plan.tileCache && new Cache({ ...plan.tileCache, usesPerPass }, cache, forget);
    this.#context = {
      plan,
      fetcher,
      counters: this.counters,
      tracer: storage.tracer,
      experts: new ExpertPlanner(plan, cache, this.#loader),
      onDemand: new Lane(new Ring(scratchBytes, onDemandBytes), this.#loader, 'urgent'),
      window: new Lane(
        new Ring(scratchBytes + onDemandBytes, windowBytes),
        this.#loader,
        'ahead',
        tileCache,
      ),
    };
  }

  /** The most weight bytes that have been in memory. */
  get peakResidentBytes(): number {
    const { window, onDemand, plan } = this.#context;
    return (
      plan.layout.scratchBytes +
      onDemand.ring.touchedBytes +
      window.ring.touchedBytes +
      plan.layout.stagingBytes +
      this.#loader.peakPinnedBytes
    );
  }

  createFrame(): Frame {
    return this.#engine.createFrame();
  }

  /** Gives the outputs in the order in which they were asked for. */
  runPass(request: PassRequest): Promise<Tensor[]> {
    return this.#turns.run(async () => {
      const steps = this.#stepsFor(request.outputs);
      const pass = new Pass(this.#context, steps, request);
      try {
        return await pass.run(
          this.#scheduler.enablePrefetch ? await this.#prefetch(steps, request.next) : undefined,
        );
      } catch (error) {
        await this.#emptyWindow(pass);
        throw error;
      }
    }, request.signal);
  }

  /** Stops fetching for a pass that was expected but is not coming. */
  rest(): Promise<void> {
    return this.#turns.run(() => this.#emptyWindow());
  }

  /** Waits for the passes that were asked for; abort them first. */
  async [Symbol.asyncDispose](): Promise<void> {
    await this.rest();
    this.#engine[Symbol.dispose]();
  }

  #stepsFor(outputs: readonly string[]): readonly Step[] {
    const { graph, steps, stepsUntil } = this.plan;
    // A graph from outside may change an output in place, through a view, long after making it.
    if (outputs.length === graph.outputs.size) return steps;
    return steps.slice(
      0,
      largest(outputs, (name) => stepsUntil(defined(graph.outputs.get(name)))),
    );
  }

  async #prefetch(steps: readonly Step[], next: readonly string[] | undefined): Promise<Lease[]> {
    if (this.#upcoming && this.#upcoming.length !== steps.length) await this.#emptyWindow();
    const lease = (step: Step): Lease => leaseStep(this.#context, step);
    const leases = this.#upcoming ?? steps.map(lease);
    const looksAhead = next && this.#scheduler.schedulerMode === 'graph';
    this.#upcoming = looksAhead ? this.#stepsFor(next).map(lease) : undefined;
    return leases;
  }

  /** Room is taken back only once no request writes to it and no operator reads it. */
  async #emptyWindow(failed?: Pass): Promise<void> {
    const { window, onDemand, fetcher } = this.#context;
    this.#upcoming = undefined;
    for (const lane of [window, onDemand]) lane.stop();
    await Promise.all([fetcher.cancel(), failed?.abandon()]);
    for (const lane of [window, onDemand]) lane.clear();
  }
}
