/** One of each kind of value that can travel. The stored fixtures were made from these, so add only at the end. */
export function sampleValues() {
  const cycle = { name: 'cycle', list: [] };
  cycle.list.push(cycle);
  const error = Object.assign(new RangeError('out', { cause: 7 }), { code: 'E_OUT', stack: 'RangeError: out' });
  return [
    ...[undefined, null, true, 0, -0, 1.5, 1e40, 2 ** 53, Number.NaN, Number.NEGATIVE_INFINITY, -(2n ** 100n)],
    ...['', 'Zoë ☃ 😀', '\ud800 alone', '\ufeffmarked', 'nul\0'],
    [1, [undefined, -0]],
    Object.assign(new Array(3), { 1: 'only' }),
    JSON.parse('{"__proto__": 1, "constructor": 2, "": 3}'),
    Object.assign(Object.create(null), { bare: true }),
    cycle,
    new Date(-1),
    /a\/b/giu,
    new URL('https://example.com/a?b#c'),
    new Map([[{ key: 1 }, new Set([1n, 'x'])]]),
    Buffer.from('bytes'),
    new Uint8Array([1, 2, 3]).subarray(1),
    Float64Array.of(-0, 0.1),
    BigInt64Array.of(-1n),
    Uint8Array.of(9, 8).buffer,
    error,
    Object(1n),
    Object.defineProperty({ shown: 1 }, 'hidden', { value: 2, writable: true, configurable: true }),
    ((floats) => [floats, new Uint8Array(floats.buffer, 1, 2)])(Float32Array.of(1)),
    new File(['text'], 'a.txt', { type: 'text/plain', lastModified: 1 }),
  ];
}
