// npm run offline -- <command>
import { startOfflineStack } from './offline-stack.js';
import { runWithStack } from './with-stack.js';

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
await runWithStack(() => startOfflineStack());
