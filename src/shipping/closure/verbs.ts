// Tells by its name what a call is likely to do. docs/shipping.md lists the names of settings.

/** Matches a name that is one of the words, or starts with one in camel case. */
function startingWith(words: string): RegExp {
  return new RegExp(`^(${words.trim().split(/\s+/).join('|')})(?![a-z])`);
}

const DESTRUCTIVE = `rm rmdir unlink truncate drop delete remove insert upsert update write append rename send post put patch
  exec execute run spawn fork publish save upload migrate`;

/** A call that changes the world outside the process, and that nobody would want twice. */
export const DESTROYS = startingWith(DESTRUCTIVE);

/** Any call that acts on the world outside the process, or starts something that goes on running. */
export const ACTS =
  startingWith(`${DESTRUCTIVE} query fetch request connect listen mkdir mkdtemp copy cp open launch start
  emit subscribe watch pipe schedule log info warn debug trace fatal setTimeout setInterval setImmediate createWriteStream
  createReadStream createServer createInterface toFile flush end close destroy quit disconnect release commit`);

/** A call that gives another value each time. */
export const VARIES = /random|uuid|nanoid|^(now|hrtime|uptime|generateKey\w*|v[1467]|ulid|cuid|createId|mkdtemp\w*)$/i;

/** A call that makes a client ready, and that its users must have waited for. */
export const PREPARES = startingWith('connect init initialize login authenticate load ready open sync');

/** A call that only reads, or that adds a listener, which changes no answer. */
export const READS = startingWith(
  'get has is find parse safeParse validate assert check render format to on once error child all each forEach map then catch',
);

/** A call that changes a setting of a package, and is safe to make again. */
export const CONFIGURES =
  /^(use|extend|locale|updateLocale|defineLocale|mixin|register\w*|config\w*|set(?!Timeout|Interval|Immediate)([A-Z]\w*)?)$/;

/** A method of the language's collections that changes the collection. */
export const MUTATES = /^(push|pop|shift|unshift|splice|sort|reverse|fill|copyWithin|set|add|delete|clear)$/;
