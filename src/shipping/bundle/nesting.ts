// Guesses from a program's text whether it starts work of its own. A wrong guess costs time, and changes no answer.

const STARTING_NAMES = /\b(i?map|get|wait|remote|actor|getActor|Pool|stream)\b/;
const FROM_FANRAY = /(?:from\s*|=\s*require\()["'](?:fanray-request:\d+\/)?fanray["']/g;

/** `texts` are the generated module and the user's own modules. */
export function mayStartWork(texts: readonly string[]): boolean {
  return texts.some(
    (text) =>
      /\.remote\b/.test(text) ||
      [...text.matchAll(FROM_FANRAY)].some(({ index }) => {
        const before = text.slice(0, index).trimEnd();
        // Whoever imports the whole library may use any of it.
        return !before.endsWith('}') || STARTING_NAMES.test(before.slice(before.lastIndexOf('{')));
      }),
  );
}
