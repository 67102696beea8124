import { defined } from './errors.js';

export function groupBy<T, K>(items: Iterable<T>, keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (groups.has(key)) groups.get(key)?.push(item);
    else groups.set(key, [item]);
  }
  return groups;
}

export function memoised<K, V>(compute: (key: K) => V): (key: K) => V {
  const known = new Map<K, V>();
  return (key) => {
    if (!known.has(key)) known.set(key, compute(key));
    return defined(known.get(key));
  };
}

/** The index of the last item that starts at or before `position`, among items in order. */
export function indexAt(items: readonly { readonly start: number }[], position: number): number {
  let [low, high] = [0, items.length];
  while (high - low > 1) {
    const middle = (low + high) >>> 1;
    if (defined(items[middle]).start <= position) low = middle;
    else high = middle;
  }
  return low;
}
