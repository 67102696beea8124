import { expect } from 'chai';

/** Checks that the call fails with this code and a message that matches. Gives the error. */
export async function expectError(action, code, pattern = /./) {
  let error;
  try {
    await (typeof action === 'function' ? action() : action);
  } catch (caught) {
    error = caught;
  }
  expect(error, 'an error').to.be.instanceOf(Error);
  expect(error.message).to.match(pattern);
  expect(error.code, error.message).to.equal(code);
  return error;
}

/** The largest difference, as a share of the largest expected value. NaN if either holds one. */
export function relativeError(actual, expected) {
  const wanted = [expected].flat(Infinity);
  expect(actual.length, 'the number of values').to.equal(wanted.length);
  const worst = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  return worst(wanted.map((value, i) => value - actual[i])) / worst(wanted);
}

export function expectClose(actual, expected, tolerance = 1e-4) {
  expect(relativeError(actual, expected)).to.be.at.most(tolerance);
}

export function cosine(a, b) {
  const dot = (x, y) => x.reduce((total, value, i) => total + value * y[i], 0);
  return dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));
}
