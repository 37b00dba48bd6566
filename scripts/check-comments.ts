// The part of the API check that API Extractor lacks: each public function has an example, and each option a default.
import ts from 'typescript';

const ENTRIES = ['dist/types/index.d.ts', 'dist/types/tune/index.d.ts'];

const program = ts.createProgram(ENTRIES, { module: ts.ModuleKind.NodeNext, types: ['node'] });
const checker = program.getTypeChecker();
const entries = ENTRIES.map(
  (path) => checker.getSymbolAtLocation(program.getSourceFile(path) as ts.SourceFile) as ts.Symbol,
);
const faults: string[] = [];

for (const exported of entries.flatMap((entry) => checker.getExportsOfModule(entry))) {
  const symbol = exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
  const isCalled = symbol.flags & (ts.SymbolFlags.Function | ts.SymbolFlags.Variable);
  if (isCalled && !symbol.getJsDocTags().some(({ name }) => name === 'example'))
    faults.push(`The comment of \`${exported.name}\` has no @example.`);
  if (!exported.name.endsWith('Options')) continue;
  for (const option of checker.getDeclaredTypeOfSymbol(symbol).getProperties()) {
    const comment = ts.displayPartsToString(option.getDocumentationComment(checker));
    if (option.flags & ts.SymbolFlags.Optional && !comment.includes('Default:'))
      faults.push(`The comment of \`${exported.name}.${option.name}\` does not say "Default:".`);
  }
}

for (const fault of faults) console.error(fault);
process.exitCode = faults.length > 0 ? 1 : 0;
