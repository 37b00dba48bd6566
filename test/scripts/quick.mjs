// Runs a small map, and says what still holds the process open afterwards.
import { map } from 'fanray';

const results = await map((x) => x + 1, [1, 2, 3], JSON.parse(process.argv[2]));
await new Promise((resolve) => setImmediate(resolve));
console.log(JSON.stringify({ results, timers: process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout') }));
