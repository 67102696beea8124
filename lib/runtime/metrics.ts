import type { FrameMemory } from '../engine/native.js';
import type { Streamer } from '../residency/streamer.js';
import type { Traffic } from '../storage/traffic.js';

/** What one call cost. A runtime's first call also counts what loading fetched. */
export interface Metrics {
  readonly totalTimeMs: number;
  /** From the call to its first token; 0 for a call that makes none. */
  readonly firstTokenMs: number;
  /** Of the tokens after the first, or of the first if it is the only one. */
  readonly tokensPerSecond: number;
  /** Walks through the weights. */
  readonly passes: number;
  /** Time spent with nothing to do but wait for weights. */
  readonly stallMs: number;
  readonly bytesFetched: number;
  readonly requests: number;
  readonly retries: number;
  /** The share of the weight bytes used that did not have to be fetched. */
  readonly cacheHitRate: number;
  readonly modelBytes: number;
  readonly budgetBytes: number;
  /** The most weight bytes that this runtime has held; never more than the budget. */
  readonly peakResidentBytes: number;
  /** Outside the budget: the KV cache, and the most that was held between operators. */
  readonly kvCacheBytes: number;
  readonly peakActivationBytes: number;
}

type TrafficCounts = Pick<Traffic, 'bytesFetched' | 'requests' | 'retries'>;

/** Measures one call, as the difference in its runtime's counters. */
export class Stopwatch {
  readonly #start = performance.now();
  readonly #passesBefore: Streamer['counters'];
  readonly #trafficBefore: TrafficCounts;
  #firstTokenAt: number | undefined;
  #lastTokenAt = 0;
  #tokens = 0;
  #kvCacheBytes = 0;
  #peakActivationBytes = 0;

  constructor(
    private readonly streamer: Streamer,
    private readonly traffic: Traffic,
    countsLoading: boolean,
  ) {
    const { bytesFetched, requests, retries } = countsLoading
      ? { bytesFetched: 0, requests: 0, retries: 0 }
      : traffic;
    this.#trafficBefore = { bytesFetched, requests, retries };
    this.#passesBefore = { ...streamer.counters };
  }

  countToken(): void {
    this.#lastTokenAt = performance.now();
    this.#firstTokenAt ??= this.#lastTokenAt;
    this.#tokens++;
  }

  countMemory({ stateBytes, peakActivationBytes }: FrameMemory): void {
    this.#kvCacheBytes = Math.max(this.#kvCacheBytes, stateBytes);
    this.#peakActivationBytes = Math.max(this.#peakActivationBytes, peakActivationBytes);
  }

  read(): Metrics {
    const { counters, plan, peakResidentBytes } = this.streamer;
    const gained = (key: keyof typeof counters): number => counters[key] - this.#passesBefore[key];
    const fetched = (key: keyof TrafficCounts): number =>
      this.traffic[key] - this.#trafficBefore[key];
    const firstTokenAt = this.#firstTokenAt ?? this.#start;
    const [tokens, since] =
      this.#tokens > 1 ? [this.#tokens - 1, firstTokenAt] : [this.#tokens, this.#start];
    return {
      totalTimeMs: performance.now() - this.#start,
      firstTokenMs: firstTokenAt - this.#start,
      tokensPerSecond: tokens && (1000 * tokens) / (this.#lastTokenAt - since),
      passes: gained('passes'),
      stallMs: gained('stallMs'),
      bytesFetched: fetched('bytesFetched'),
      requests: fetched('requests'),
      retries: fetched('retries'),
      cacheHitRate: gained('hitBytes') / Math.max(1, gained('usedBytes')),
      modelBytes: plan.modelBytes,
      budgetBytes: plan.budgetBytes,
      peakResidentBytes,
      kvCacheBytes: this.#kvCacheBytes,
      peakActivationBytes: this.#peakActivationBytes,
    };
  }
}
