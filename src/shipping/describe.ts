// The lines that `NODE_DEBUG=fanray:shipping` prints. They have names and places, and never a value.
import type { Import } from './closure/imports.js';
import type { ClosureSnapshot } from './closure-snapshot.js';

export function describeSnapshot({ name, closure }: ClosureSnapshot): string[] {
  const { cells, parts, order, states = [], bareImports = [] } = closure;
  const from = ({ specifier, members }: Import): string => `${members.join('.') || 'all'} from ${specifier}`;
  const ofCells = cells.flatMap((cell) =>
    cell.kind === 'value' ? `copied: ${cell.name}` : cell.kind === 'import' ? `imported: ${from(cell.source)}` : [],
  );
  const ofParts = order.flatMap((number) => {
    const part = parts[number];
    if (part?.kind === 'import') return `imported: ${from(part.source)}`;
    if (part?.kind === 'setup') return 'repeated: a function given to setup()';
    if (part === undefined || !('excerpt' in part)) return [];
    const place = part.excerpt.script.placeOf(part.excerpt.node);
    if (part.kind === 'setting') return `repeated: the setting at ${place}`;
    return `${part.kind === 'remade' ? 'made again' : 'copied the source of'}: ${part.name || 'a function'} (${place})`;
  });
  const ofModules = [
    ...bareImports.map(({ specifier }) => `imported: ${specifier}`),
    ...states.map((way) => `copied module state: ${from(way)}`),
  ];
  return [`${name} is shipped.`, ...new Set([...ofCells, ...ofModules, ...ofParts])];
}
