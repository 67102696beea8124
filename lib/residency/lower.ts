// From operations on whole weights to the engine's program, which works on tiles.
import { memoised } from '../core/collections.js';
import { largest } from '../core/numbers.js';
import type { NativeCall, Operand, Program } from '../engine/native.js';
import type { StoredTensor } from '../formats/tensor-index.js';
import { type Call, type Graph, mapReferences, referencesOf, type Value } from '../graph/graph.js';
import type { Operation } from './operations.js';
import { cutIntoTiles, type Tile, wholeTile } from './tiles.js';
import { type Emitter, VIEW } from './tiling.js';

/** A lookup's call runs once for each batch of rows, with `from` and `to` set to place them. */
export interface Lookup {
  readonly table: StoredTensor;
  readonly registers: Readonly<Record<'ids' | 'from' | 'to' | 'result', number>>;
}

/** The calls from `begin` up to `end`, and the tiles that must be in the pool while they run. */
export interface Step {
  readonly begin: number;
  readonly end: number;
  readonly tiles: readonly Tile[];
  readonly lookup?: Lookup;
}

export interface Lowered {
  readonly program: Program;
  readonly steps: readonly Step[];
  readonly registerOf: (value: Value) => number;
  /** How many of the steps it takes to compute `value` and bring all state up to date. */
  readonly stepsUntil: (value: Value) => number;
}

/** Frees each register after the last call that mentions it, unless it is to be kept. */
function withReleases(
  calls: readonly Omit<NativeCall, 'releases'>[],
  kept: readonly number[],
): NativeCall[] {
  const seen = new Set(kept);
  const reversed = calls.toReversed().map((call) => {
    const reads = referencesOf({ ...call, results: [] }).flatMap((operand) =>
      operand.kind === 'value' ? [operand.id] : [],
    );
    const releases = [...new Set([...reads, ...call.results])].filter(
      (register) => !seen.has(register),
    );
    for (const register of releases) seen.add(register);
    return { ...call, releases };
  });
  return reversed.reverse();
}

export function lower(graph: Graph, operations: readonly Operation[], tileBytes: number): Lowered {
  let registerCount = 0;
  const registerOfId = memoised<number, number>(() => registerCount++);
  const registerOf = (value: Value): number => registerOfId(value.id);
  // States come first, because the engine knows them by their numbers.
  const kept = [...graph.states, ...graph.outputs.values()].map(registerOf);
  for (const value of [...graph.inputs.values(), ...graph.constants.keys()]) registerOf(value);

  // A tensor that is used twice gives the same tiles, so that they are pinned once.
  const rowTilesOf = memoised((tensor: StoredTensor) => cutIntoTiles(tensor, tileBytes));
  const wholeTileOf = memoised(wholeTile);

  const calls: Omit<NativeCall, 'releases'>[] = [];
  const steps: Step[] = [];
  const stepCountAfter = new Map<number, number>();
  const emit = (call: Call<Operand>, tiles: readonly Tile[], lookup?: Lookup): void => {
    const renamed = mapReferences(call, (operand) =>
      operand.kind === 'value' ? { ...operand, id: registerOf(operand) } : operand,
    );
    calls.push({ ...renamed, results: call.results.map(registerOf) });
    const last = steps.at(-1);
    const joinsLast = tiles.length === 0 && !lookup && last?.tiles.length === 0 && !last.lookup;
    if (joinsLast) steps.pop();
    steps.push({
      begin: joinsLast ? last.begin : calls.length - 1,
      end: calls.length,
      tiles,
      lookup,
    });
    for (const { id } of call.results) stepCountAfter.set(id, steps.length);
  };

  let lastId = 0;
  const emitter: Emitter = {
    emit(call, tile) {
      emit(call, tile ? [tile] : []);
    },
    // No value of a graph has a negative id.
    newValue: () => ({ kind: 'value', id: --lastId }),
  };

  for (const operation of operations) {
    if (operation.kind === 'whole') {
      emit(
        operation.call,
        operation.weights.map(({ tensor }) => wholeTileOf(tensor)),
      );
      continue;
    }
    if (operation.kind === 'tiled') {
      operation.expand(rowTilesOf(operation.tensor), emitter);
      continue;
    }
    const { tensor, dtype, input, result } = operation;
    const [from, to] = [emitter.newValue(), emitter.newValue()];
    const registers = {
      ids: registerOf(input),
      from: registerOf(from),
      to: registerOf(to),
      result: registerOf(result),
    };
    const args = [result, input, VIEW, from, to, dtype];
    emit({ op: 'rex::place_rows', args, named: {}, results: [result] }, [], {
      table: tensor,
      registers,
    });
  }

  const stepsFor = ({ id }: Value): number => stepCountAfter.get(id) ?? 0;
  const stateSteps = largest(graph.states, stepsFor);
  return {
    program: { calls: withReleases(calls, kept), registerCount, stateCount: graph.states.length },
    steps,
    registerOf,
    stepsUntil: (value) => Math.max(stepsFor(value), stateSteps),
  };
}
