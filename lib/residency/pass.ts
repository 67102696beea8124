// One walk through the plan: wait for a step's weights, hand it to the engine, free its room.
import { abortable, anySignal } from '../core/async.js';
import { defined } from '../core/errors.js';
import { sum } from '../core/numbers.js';
import type { CallOptions } from '../core/progress.js';
import { MiB } from '../core/sizes.js';
import { int64Tensor, numbersOf, type Tensor } from '../core/tensor.js';
import type { Tracer } from '../core/trace.js';
import type { Frame } from '../engine/engine.js';
import type { Job, PoolView } from '../engine/native.js';
import { type ExpertPlanner, tilesOfExpert } from './experts.js';
import type { Fetcher } from './fetcher.js';
import type { Lane, Lease } from './lane.js';
import { planLookup } from './lookup.js';
import type { Lookup, Mixture, Step } from './lower.js';
import type { Plan } from './plan.js';

export interface PassRequest extends CallOptions {
  /** A pass that fails disposes of its frame, unless it `keepsFrame`. */
  readonly frame: Frame;
  /** If the pass is stopped, its queued jobs run out, so that the frame can be used again. */
  readonly keepsFrame?: boolean | undefined;
  readonly inputs: Readonly<Record<string, Tensor | number>>;
  /** If they are only some of the graph's, the pass stops as soon as it has them. */
  readonly outputs: readonly string[];
  /** The outputs of the pass that is expected next, whose weights are then fetched early. */
  readonly next?: readonly string[] | undefined;
  /** Names the pass in progress reports. */
  readonly label: string;
}

export interface PassCounters {
  passes: number;
  /** Time for which the engine had nothing to do but wait for bytes. */
  stallMs: number;
  /** Weight bytes that passes read, and how many of them were in the pool already. */
  usedBytes: number;
  hitBytes: number;
}

export interface PassContext {
  readonly plan: Plan;
  readonly fetcher: Fetcher;
  readonly window: Lane;
  /** For what is known to be needed only when the window is already full. */
  readonly onDemand: Lane;
  readonly experts: ExpertPlanner;
  readonly counters: PassCounters;
  readonly tracer: Tracer | undefined;
}

/** Steps that have their weights and wait to go to the engine as one job. */
interface Batch {
  begin: number;
  end: number;
  inputs: Job<Tensor>['inputs'];
  views: PoolView[];
  bytes: number;
}

// Pinned steps go to the engine many at a time, but not so many that progress stands still.
const MOST_BATCH_BYTES = 128 * MiB;

export function leaseStep({ window, plan }: PassContext, { tiles }: Step): Lease {
  return window.request(
    tiles.map((tile) => ({ tiles: [tile], home: plan.pinned.homes.get(tile) })),
  );
}

export class Pass {
  readonly #jobs = new Set<Promise<unknown>>();
  readonly #failure = new AbortController();
  #signal = this.#failure.signal;
  #batch: Batch;
  #idleSince = performance.now();
  #doneBytes = 0;
  #totalBytes: number;
  #expertsExpected = 0;

  constructor(
    private readonly context: PassContext,
    private readonly steps: readonly Step[],
    private readonly request: PassRequest,
  ) {
    const { graph, registerOf } = context.plan;
    const given = [...graph.inputs].map(
      ([name, value]) => [value, defined(request.inputs[name])] as const,
    );
    const inputs = [...graph.constants, ...given].map(
      ([value, tensor]) => [registerOf(value), tensor] as const,
    );
    this.#batch = { begin: 0, end: 0, inputs, views: [], bytes: 0 };
    this.#totalBytes = sum(steps, ({ tiles }) => sum(tiles, ({ bytes }) => bytes));
  }

  /** `leases` has one for each step. Without it, a step is fetched when the one before is done. */
  async run(leases: readonly Lease[] | undefined): Promise<Tensor[]> {
    using either = anySignal(this.request.signal, this.#failure.signal);
    this.#signal = either.signal;
    this.#reportProgress(0);
    const { plan, fetcher, window } = this.context;
    for (const [index, step] of this.steps.entries()) {
      if (!leases && step.tiles.length > 0) await this.#wait(this.#submit());
      if (step.lookup) await this.#lookUp(step, step.lookup);
      else if (step.mixture) await this.#route(step, step.mixture);
      else await this.#runStep(step, leases?.[index] ?? leaseStep(this.context, step), window);
    }
    const registers = this.request.outputs.map((name) =>
      plan.registerOf(defined(plan.graph.outputs.get(name))),
    );
    const [outputs] = await this.#wait(
      Promise.all([this.#submit(registers), fetcher.confirmUnchanged()]),
    );
    this.context.counters.passes++;
    return outputs;
  }

  /** After a failure: stops the engine's work on this pass. Then nothing reads the pool. */
  async abandon(): Promise<void> {
    if (!this.request.keepsFrame) this.request.frame[Symbol.dispose]();
    await Promise.all(this.#jobs);
  }

  async #runStep({ end, tiles }: Step, lease: Lease, lane: Lane): Promise<void> {
    await this.#receive(lease);
    const batch = this.#batch;
    batch.end = end;
    batch.bytes += lease.bytes;
    for (const [index, { tensor, shape }] of tiles.entries()) {
      batch.views.push({ offset: defined(lease.places[index]), dtype: tensor.dtype, shape });
    }
    if (lease.holdsRoom || batch.bytes >= MOST_BATCH_BYTES) this.#submitHolding(lease, lane);
  }

  async #route({ begin }: Step, mixture: Mixture): Promise<void> {
    const { experts, onDemand } = this.context;
    const choices = numbersOf(await this.#read(mixture.registers.choices));
    const visits = experts.visitsFor(mixture, choices).map(({ places, blocks }) => ({
      places,
      leases: blocks.map((ofStep) => onDemand.request(ofStep)),
    }));
    this.#expectExperts(mixture, visits.length);
    for (const { places, leases } of visits) {
      const inputs = [[mixture.registers.places, int64Tensor(places)]] as const;
      this.#batch = { begin, end: begin, inputs, views: [], bytes: 0 };
      for (const [index, step] of mixture.steps.entries()) {
        await this.#runStep(step, defined(leases[index]), onDemand);
      }
      void this.#submit();
    }
  }

  /** For progress, the layers still to come are taken to need as many experts as this one. */
  #expectExperts(mixture: Mixture, count: number): void {
    if (count === this.#expertsExpected) return;
    const mixtures = this.steps.flatMap((step) => step.mixture ?? []);
    const coming = mixtures.slice(mixtures.indexOf(mixture)).flatMap(tilesOfExpert);
    this.#totalBytes += (count - this.#expertsExpected) * sum(coming, ({ bytes }) => bytes);
    this.#expertsExpected = count;
  }

  /** Waits for the engine to finish all that came before. */
  async #read(register: number): Promise<Tensor> {
    return defined((await this.#wait(this.#submit([register])))[0]);
  }

  async #lookUp({ begin, end }: Step, { table, registers }: Lookup): Promise<void> {
    const { plan, onDemand } = this.context;
    const ids = await this.#read(registers.ids);
    const parts = planLookup(table, numbersOf(ids), plan).map((part) => ({
      ...part,
      lease: onDemand.request(part.blocks),
    }));
    for (const [index, { lease, home, shape, from, to }] of parts.entries()) {
      await this.#receive(lease);
      const inputs = [
        [registers.ids, ids],
        [registers.from, int64Tensor(from)],
        [registers.to, int64Tensor(to)],
        ...(index === 0 ? [[registers.result, null] as const] : []),
      ] as const;
      const view = { offset: home ?? defined(lease.places[0]), dtype: table.dtype, shape };
      this.#batch = { begin, end, inputs, views: [view], bytes: 0 };
      this.#submitHolding(lease, onDemand);
    }
  }

  /** Waits for a lease's bytes, with the engine kept busy on all that came before. */
  async #receive(lease: Lease): Promise<void> {
    const { counters, tracer } = this.context;
    if (!lease.isReady) {
      if (this.#batch.end > this.#batch.begin) void this.#submit();
      const start = performance.now();
      await this.#wait(lease.ready.promise);
      if (this.#jobs.size === 0) {
        const stalledSince = Math.max(start, this.#idleSince);
        counters.stallMs += performance.now() - stalledSince;
        tracer?.record('stall', stalledSince);
      }
    }
    counters.usedBytes += lease.bytes;
    counters.hitBytes += lease.hitBytes;
  }

  #submitHolding(lease: Lease, lane: Lane): void {
    void this.#submit([], () => {
      lane.release(lease);
    });
  }

  /** The result may be left unawaited: a failure also ends whatever the pass waits for next. */
  #submit(outputs: readonly number[] = [], onDone?: () => void): Promise<Tensor[]> {
    const { bytes, ...job } = this.#batch;
    this.#batch = { begin: job.end, end: job.end, inputs: [], views: [], bytes: 0 };
    const submittedAt = performance.now();
    const result = this.request.frame.run({ ...job, outputs }).then((tensors) => {
      const { label } = this.request;
      this.context.tracer?.record('compute', Math.max(submittedAt, this.#idleSince), {
        label,
        calls: job.end - job.begin,
      });
      this.#idleSince = performance.now();
      onDone?.();
      this.#reportProgress(bytes);
      return tensors;
    });
    const settled = result
      .catch((error: unknown) => {
        this.#failure.abort(error);
      })
      .then(() => {
        this.#jobs.delete(settled);
      });
    this.#jobs.add(settled);
    return result;
  }

  #wait<T>(promise: Promise<T>): Promise<T> {
    return abortable(promise, this.#signal);
  }

  #reportProgress(bytes: number): void {
    this.#doneBytes += bytes;
    const { onProgress, label } = this.request;
    onProgress?.({ label, doneBytes: this.#doneBytes, totalBytes: this.#totalBytes });
  }
}
