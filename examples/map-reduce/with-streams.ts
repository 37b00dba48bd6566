// The count of with-actors.ts, as a stream.
import { stream } from 'fanray';
import { ArticleStream, MAPPERS, PER_ROUND, ROUNDS, topTen, wordsOf } from './articles.js';

class Reader {
  articles = new ArticleStream(0);

  init(_: number, index: number): void {
    this.articles = new ArticleStream(index);
  }

  async fetch(collect: (article: string) => Promise<void>): Promise<void> {
    for (let nth = 0; nth < ROUNDS * PER_ROUND; nth++) await collect(this.articles.next());
  }
}

const totals = await stream
  .source(Reader)
  .parallelism(MAPPERS)
  .flatMap(wordsOf)
  .map((word) => [word, 1] as const)
  .keyBy(([word]) => word)
  .reduce((a, b) => [a[0], a[1] + b[1]] as const, { emit: 'final', associative: true })
  .toArray();
console.log(`Round ${ROUNDS}: ${topTen(totals)}`);
console.log(`All: ${JSON.stringify(totals.sort())}`);
