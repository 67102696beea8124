// What a bad link does, put in front of the hosts of `startInternet`.
const halfOf = (reply) => Math.floor((reply.body?.length ?? 0) / 2);

const FAULTS = {
  reset: () => ({ reset: true }),
  tooMany: () => ({ status: 429, headers: { 'retry-after': '0.01' } }),
  short: async (answer, reply) => ({ ...(reply = await answer()), cutAfter: halfOf(reply) }),
  unavailable: () => ({ status: 503 }),
  stall: async (answer, reply) => ({ ...(reply = await answer()), stallAfter: halfOf(reply) }),
};

/** Every tenth request meets a fault, each kind in turn. Before each, `every` is called. */
export function injectFaults(internet, { every } = {}) {
  const kinds = Object.values(FAULTS);
  let [requests, made] = [0, 0];
  internet.intercept = (request, answer) => {
    if (++requests % 10 !== 0) return answer(request);
    every?.();
    return kinds[made++ % kinds.length](() => answer(request));
  };
  return { hasMadeAll: () => made >= kinds.length };
}
