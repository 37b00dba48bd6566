import { BaseSequencer, type TestSpecification } from 'vitest/node';

/** Vitest runs one project after another. This mixes the system tests, which mostly wait, with the simulation, which never does. */
export class MixingSequencer extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const sorted = await super.sort(files);
    const [waiting = [], busy = []] = ['system', 'simulation'].map((name) =>
      sorted.filter(({ project }) => project.name === name),
    );
    const placed = [waiting, busy].flatMap((group) => group.map((file, at) => ({ file, place: at / group.length })));
    const mixed = placed.sort((a, b) => a.place - b.place).map(({ file }) => file);
    return [...mixed, ...sorted.filter((file) => !mixed.includes(file))];
  }
}
