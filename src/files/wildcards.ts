// Matches names against `*`, `**` and `{a,b}`. Every other character stands for itself.

/** The names that it is given are relative, and have slashes between their parts. */
export interface Pattern {
  /** Whether the pattern matches the file, or a folder that it is in. */
  matches(name: string): boolean;
  /** Whether a file or a folder, whose own folder passes this test, is worth looking at. */
  mayLeadTo(name: string): boolean;
}

/** Where the first wildcard is, or -1. */
export function wildcardAt(text: string): number {
  return text.search(/\*|\{.*,.*\}/s);
}

export async function patternOf(text: string): Promise<Pattern> {
  const { default: picomatch } = await import('picomatch');
  const matcherOf = (glob: string): ((name: string) => boolean) =>
    picomatch(glob.replace(/[\\?[\]()!+@|.^$"]/g, '\\$&'), { dot: true, windows: false });
  const parts = text.replace(/\/+$/, '').split('/');
  const whole = matcherOf(parts.join('/'));
  const firstOpen = parts.findIndex((part) => part === '' || /\*\*|\{[^}]*$/.test(part));
  const byDepth = parts.slice(0, firstOpen === -1 ? undefined : firstOpen).map(matcherOf);
  return {
    matches: (name) => name.split('/').some((_, at, all) => whole(all.slice(0, at + 1).join('/'))),
    mayLeadTo(name) {
      const own = name.split('/');
      return byDepth[own.length - 1]?.(own.at(-1) as string) ?? true;
    },
  };
}
