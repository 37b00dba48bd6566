// Stands for a feed of articles. They are made up from their numbers, so that every run reads the same.
const WORDS = (
  'the of and to in a is that for it as was with be by on not he this are or his from at which but have an they ' +
  'you were river mountain city garden engine letter voyage quarry zebra yellow kitchen journal uncle xylophone'
).split(' ');

export const MAPPERS = 3;
export const ROUNDS = 4;

/** How many articles each mapper reads in each round. */
export const PER_ROUND = 20;

/** The articles of one mapper, which has every third. */
export class ArticleStream {
  #number: number;

  constructor(mapper: number) {
    this.#number = mapper;
  }

  next(): string {
    const article = fetchArticle(this.#number);
    this.#number += MAPPERS;
    return article;
  }
}

function fetchArticle(number: number): string {
  let seed = number + 1;
  const words = Array.from({ length: 300 }, () => {
    seed = (seed * 48_271) % 2_147_483_647;
    return WORDS[Math.floor(WORDS.length * (seed / 2_147_483_647) ** 3)];
  });
  return `Article: ${words.join(' ')}.`;
}

export function wordsOf(article: string): string[] {
  return article.toLowerCase().match(/[a-z]+/g) ?? [];
}

export function topTen(counts: Iterable<readonly [string, number]>): string {
  const sorted = [...counts].sort(([a, m], [b, n]) => n - m || a.localeCompare(b));
  return sorted
    .slice(0, 10)
    .map(([word, count]) => `${word} ${count}`)
    .join(', ');
}
