// Reads Python's pickles, protocols 2 to 5, as plain data. Nothing is imported and nothing is run:
// a call becomes a record of what was asked for, and only calls known to make data are let through.
import { RexError } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import { Malformed, readUint64 } from '../parsing.js';

/** A class or function, by its full name. */
export class Global {
  constructor(readonly name: string) {}
}

/** What calling or instantiating `name` would have made. Tuples, lists and sets are arrays. */
export class Instance {
  state: unknown;
  /** What was put into it as into a dictionary. */
  readonly items = new Map<unknown, unknown>();

  constructor(
    readonly name: string,
    readonly args: unknown[],
  ) {}
}

/** Something that the pickle keeps outside itself: for PyTorch, a storage. */
export class Persistent {
  constructor(readonly id: unknown) {}
}

/** The bytes ran out before the pickle did. */
export class CutOff extends Malformed {}

// A state dict of 100,000 tensors has about 3 million.
const MOST_OPCODES = 10_000_000;

const DATA_MAKERS = new RegExp(
  `^(${[
    'collections\\.(OrderedDict|defaultdict|Counter|deque)',
    '(builtins|__builtin__)\\.(set|frozenset|list|dict|tuple|bytes|bytearray|complex|slice|x?range)',
    '_codecs\\.encode',
    'copy_?reg\\._reconstructor',
    'datetime\\.\\w+',
    'pathlib\\.(_local\\.)?\\w*Path',
    'numpy\\.(dtype|_?core\\.multiarray\\.(scalar|_reconstruct))',
    'torch\\.(Size|device|serialization\\._get_layout|_tensor\\._rebuild_from_type_v2|_utils\\._rebuild_\\w+)',
  ].join('|')})$`,
);

class Machine {
  position: number;
  readonly references: Persistent[] = [];
  #stack: unknown[] = [];
  readonly #marks: unknown[][] = [];
  readonly #memo = new Map<number, unknown>();

  constructor(
    private readonly bytes: Buffer,
    start: number,
    private readonly address: string,
  ) {
    this.position = start;
  }

  run(): unknown {
    for (let count = 0; count < MOST_OPCODES; count++) {
      const opcode = this.#take(1).toString('latin1');
      if (opcode === '.') return this.#pop();
      if (!this.#pushValue(opcode)) this.#operate(opcode);
    }
    throw new Malformed('its pickle has over ten million steps');
  }

  /** The opcodes that only push something. False for any other. */
  #pushValue(opcode: string): boolean {
    const push = (value: unknown): boolean => this.#stack.push(value) > 0;
    // prettier-ignore
    switch (opcode) {
      case 'N': return push(null);
      case '\x88': return push(true);
      case '\x89': return push(false);
      case 'K': return push(this.#unsigned(1));
      case 'M': return push(this.#unsigned(2));
      case 'J': return push(this.#take(4).readInt32LE());
      case '\x8a': return push(littleEndianInteger(this.#take(this.#unsigned(1))));
      case '\x8b': return push(littleEndianInteger(this.#take(this.#unsigned(4))));
      case 'G': return push(this.#take(8).readDoubleBE());
      case 'U': case '\x8c': return push(this.#take(this.#unsigned(1)).toString());
      case 'T': case 'X': return push(this.#take(this.#unsigned(4)).toString());
      case '\x8d': return push(this.#take(this.#unsigned(8)).toString());
      case 'C': return push(this.#take(this.#unsigned(1)));
      case 'B': return push(this.#take(this.#unsigned(4)));
      case '\x8e': case '\x96': return push(this.#take(this.#unsigned(8)));
      case ')': case ']': case '\x8f': return push([]);
      case '}': return push(new Map());
      case 'c': return push(new Global(`${this.#line()}.${this.#line()}`));
      case 'h': return push(this.#recall(this.#unsigned(1)));
      case 'j': return push(this.#recall(this.#unsigned(4)));
      case '2': return push(this.#top());
      default: return false;
    }
  }

  #operate(opcode: string): unknown {
    const push = (value: unknown): unknown => this.#stack.push(value);
    // prettier-ignore
    switch (opcode) {
      case '\x80': return this.#take(1); // PROTO
      case '\x95': return this.#take(8); // FRAME
      case '(': return this.#mark();
      case '0': return this.#pop();
      case '1': return this.#popToMark();
      case 'q': return this.#memo.set(this.#unsigned(1), this.#top());
      case 'r': return this.#memo.set(this.#unsigned(4), this.#top());
      case '\x94': return this.#memo.set(this.#memo.size, this.#top());
      case '\x85': return push(this.#popSome(1));
      case '\x86': return push(this.#popSome(2));
      case '\x87': return push(this.#popSome(3));
      case 't': case 'l': case '\x91': return push(this.#popToMark());
      case 'a': return this.#append(this.#popSome(1));
      case 'e': case '\x90': return this.#append(this.#popToMark());
      case 's': return this.#setItems(this.#popSome(2));
      case 'u': return this.#setItems(this.#popToMark());
      case '\x93': return push(this.#globalFromStack());
      case 'Q': return push(this.#reference());
      case 'R': return push(this.#call());
      case '\x81': return push(this.#instantiate(this.#popSome(2)));
      case '\x92': return push(this.#instantiate(this.#popSome(3)));
      case 'b': return this.#build(this.#pop());
      default: throw new Malformed(`its pickle has the unknown opcode ${quote(opcode)}`);
    }
  }

  #take(length: number): Buffer {
    if (this.position + length > this.bytes.length) throw new CutOff('its pickle is cut off');
    return this.bytes.subarray(this.position, (this.position += length));
  }

  #unsigned(length: number): number {
    return length === 8 ? readUint64(this.#take(8), 0) : this.#take(length).readUIntLE(0, length);
  }

  #line(): string {
    const end = this.bytes.indexOf('\n', this.position);
    return this.#take(end < 0 ? Infinity : end + 1 - this.position)
      .toString()
      .trimEnd();
  }

  #popSome(count: number): unknown[] {
    if (this.#stack.length < count) throw new Malformed('its pickle takes from an empty stack');
    return this.#stack.splice(-count);
  }

  #pop(): unknown {
    return this.#popSome(1)[0];
  }

  #top(): unknown {
    const value = this.#pop();
    this.#stack.push(value);
    return value;
  }

  #mark(): unknown {
    this.#marks.push(this.#stack);
    return (this.#stack = []);
  }

  #popToMark(): unknown[] {
    const [items, below] = [this.#stack, this.#marks.pop()];
    if (!below) throw new Malformed('its pickle lacks a mark');
    this.#stack = below;
    return items;
  }

  #recall(key: number): unknown {
    if (!this.#memo.has(key)) throw new Malformed('its pickle recalls what it never stored');
    return this.#memo.get(key);
  }

  #append(items: unknown[]): unknown {
    const list = this.#top();
    if (Array.isArray(list)) for (const item of items) list.push(item);
    else if (!(list instanceof Instance)) {
      throw new Malformed('its pickle appends to what is no list');
    }
    return list;
  }

  #setItems(pairs: unknown[]): unknown {
    const target = this.#top();
    const map = target instanceof Instance ? target.items : target;
    if (!(map instanceof Map)) {
      throw new Malformed('its pickle sets an item of what is no dictionary');
    }
    for (let i = 0; i + 1 < pairs.length; i += 2) map.set(pairs[i], pairs[i + 1]);
    return map;
  }

  #reference(): Persistent {
    const reference = new Persistent(this.#pop());
    this.references.push(reference);
    return reference;
  }

  #globalFromStack(): Global {
    const parts = this.#popSome(2);
    if (!parts.every((part) => typeof part === 'string')) {
      throw new Malformed('its pickle has a nameless global');
    }
    return new Global(parts.join('.'));
  }

  #instantiate([maker, args]: unknown[]): Instance {
    // The legacy format gives a module's class as a reference, with its source code.
    const type: unknown =
      maker instanceof Persistent && Array.isArray(maker.id) ? maker.id[1] : maker;
    if (!(type instanceof Global) || !Array.isArray(args)) {
      throw new Malformed('its pickle calls what has no name');
    }
    return new Instance(type.name, args);
  }

  #call(): Instance {
    const call = this.#instantiate(this.#popSome(2));
    if (DATA_MAKERS.test(call.name)) return call;
    throw new RexError(
      'REX_UNSUPPORTED',
      `Refused ${this.address}: its pickle calls ${quote(call.name)}, and Rex runs no code from a file. ` +
        'If you trust it, load it in Python and save its state_dict() alone.',
    );
  }

  #build(state: unknown): unknown {
    const target = this.#top();
    if (!(target instanceof Instance)) {
      throw new Malformed('its pickle sets the state of what is no object');
    }
    return (target.state = state);
  }
}

/** Exact up to 2⁵³, which is all that a shape or an offset may be. */
function littleEndianInteger(bytes: Buffer): number {
  const isNegative = (bytes.at(-1) ?? 0) >= 0x80;
  return bytes.reduceRight((value, byte) => value * 256 + byte, isNegative ? -1 : 0);
}

export interface Pickle {
  readonly value: unknown;
  readonly references: readonly Persistent[];
  /** The place of the first byte after it. */
  readonly end: number;
}

export function unpickle(bytes: Buffer, start: number, address: string): Pickle {
  const machine = new Machine(bytes, start, address);
  return { value: machine.run(), references: machine.references, end: machine.position };
}

/** The entries of a dictionary, or of an OrderedDict or the like. */
export function entriesOf(value: unknown): ReadonlyMap<unknown, unknown> {
  if (value instanceof Map) return value;
  if (!(value instanceof Instance)) return new Map();
  // Python 2 gave an OrderedDict its items as an argument.
  const [pairs] = value.args;
  const isListed =
    value.name === 'collections.OrderedDict' && Array.isArray(pairs) && pairs.every(Array.isArray);
  return isListed ? new Map([...(pairs as [unknown, unknown][]), ...value.items]) : value.items;
}
