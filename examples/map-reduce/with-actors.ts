// A streaming MapReduce of actors. Mappers count the words of articles, and each reducer owns a range of letters.
import { type ActorHandle, actor, get } from 'fanray';
import { ArticleStream, MAPPERS, PER_ROUND, ROUNDS, topTen, wordsOf } from './articles.js';

type Letters = [first: string, last: string];

class Mapper {
  articles: ArticleStream;
  round = -1;
  counts = new Map<string, number>();

  constructor(articles: ArticleStream) {
    this.articles = articles;
  }

  /** The first reducer to ask for a round makes it read on. */
  countsOf(round: number, [first, last]: Letters): [string, number][] {
    if (round > this.round) {
      [this.round, this.counts] = [round, new Map()];
      for (let nth = 0; nth < PER_ROUND; nth++) {
        for (const word of wordsOf(this.articles.next())) this.counts.set(word, (this.counts.get(word) ?? 0) + 1);
      }
    }
    return [...this.counts].filter(([word]) => word.charAt(0) >= first && word.charAt(0) <= last);
  }
}

class Reducer {
  letters: Letters;
  mappers: ActorHandle<Mapper>[];
  totals = new Map<string, number>();

  constructor(letters: Letters, mappers: ActorHandle<Mapper>[]) {
    this.letters = letters;
    this.mappers = mappers;
  }

  async reduce(round: number): Promise<[string, number][]> {
    const counts = await get(this.mappers.map((mapper) => mapper.countsOf.remote(round, this.letters)));
    for (const [word, count] of counts.flat()) this.totals.set(word, (this.totals.get(word) ?? 0) + count);
    return [...this.totals];
  }
}

const ranges: Letters[] = [
  ['a', 'm'],
  ['n', 'z'],
];
const mappers = Array.from({ length: MAPPERS }, (_, index) => actor(Mapper).remote(new ArticleStream(index)));
const reducers = ranges.map((letters) => actor(Reducer).remote(letters, mappers));

let totals: [string, number][] = [];
for (let round = 0; round < ROUNDS; round++) {
  totals = (await get(reducers.map((reducer) => reducer.reduce.remote(round)))).flat();
  console.log(`Round ${round + 1}: ${topTen(totals)}`);
}
console.log(`All: ${JSON.stringify(totals.sort())}`);
