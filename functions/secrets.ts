// This has a bundle of its own, so that only a stack with secrets loads their client.

export { readSecrets } from '../src/backends/aws/secrets.js';
