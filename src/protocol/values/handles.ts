// Values that travel by name instead of by content: object refs, actors' handles and stored values.

/** An object that has a {@link Handle} under this key travels by name, and what it stands for stays where it is. */
export const HANDLE: unique symbol = Symbol('fanray.handle');

export interface Handle {
  /** The name that it travels under. Asking for it is what makes it findable by that name. */
  name(): string;
}

/** Gives the object that a name stands for in this process. */
export type Revive = (name: string) => unknown;

export function handleOf<Kind extends Handle = Handle>(value: unknown): Kind | undefined {
  return typeof value === 'object' ? (value as { [HANDLE]?: Kind } | null)?.[HANDLE] : undefined;
}

/** An actor's handle has the text of its address under this key. That is all of it, and is good in any process. */
export const ACTOR_ADDRESS: unique symbol = Symbol.for('fanray.actorAddress');

export function actorAddressOf(value: unknown): string | undefined {
  return typeof value === 'object' ? (value as { [ACTOR_ADDRESS]?: string } | null)?.[ACTOR_ADDRESS] : undefined;
}

/** Stands for a value that is too large to carry along, and lies in a blob of its own. */
export class Stored {
  readonly key: string;

  constructor(key: string) {
    this.key = key;
  }
}
