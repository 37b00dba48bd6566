// npm run localstack -- <command>
import { startDeployedStack } from './deployed-stack.js';
import { runWithStack } from './with-stack.js';

await runWithStack(startDeployedStack);
