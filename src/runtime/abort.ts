const listening = new WeakMap<AbortSignal, Set<() => void>>();

/** One listener serves all the calls of a signal, as Node takes more than ten for a leak. Returns the way to stop listening. */
export function onAbort(signal: AbortSignal, stop: () => void): () => void {
  const stops = listening.get(signal) ?? new Set();
  if (!listening.has(signal)) {
    listening.set(signal, stops);
    signal.addEventListener('abort', () => {
      for (const one of stops) one();
    });
  }
  stops.add(stop);
  return () => stops.delete(stop);
}
