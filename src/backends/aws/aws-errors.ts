// Turns the AWS SDK's errors into errors that give the cause and the way out, and says which are worth a retry.

import { BackendError, describeThrown } from '../../common/errors.js';
import { TransientError, UnansweredError } from '../ports.js';
import { proxyUrl } from './proxy.js';

interface SdkError {
  name?: string;
  code?: string;
  message?: string;
  $metadata?: { httpStatusCode?: number; clockSkewCorrected?: boolean };
  $retryable?: unknown;
}

const NETWORK =
  /^(ECONN\w+|EPIPE|ETIMEDOUT|E(HOST|NET)(UNREACH|DOWN)|ENOTFOUND|EAI_AGAIN|EMFILE|EBUSY|EPROTO|EADDRNOTAVAIL)$/;
const PASSING =
  /Throttl|TooManyRequests|ProvisionedThroughputExceeded|RequestLimitExceeded|SlowDown|Timeout|ResourceConflict|ResourceNotReady|OperationAborted|IncompleteBody|NoSuchUpload/;
const BAD_CREDENTIALS = /UnrecognizedClient|InvalidAccessKeyId|InvalidClientTokenId|InvalidToken|Signature/;

export function statusOf(error: unknown): number | undefined {
  return (error as SdkError).$metadata?.httpStatusCode;
}

/** Runs a request, and turns its failure into an error that says what was being done, why it failed and what to do. */
export async function request<T>(doing: string, send: () => Promise<T>): Promise<T> {
  try {
    return await send();
  } catch (error) {
    throw error instanceof BackendError ? error : explain(doing, error as SdkError);
  }
}

function explain(doing: string, error: SdkError): BackendError {
  const { name = '', code = '', message = '' } = error;
  const status = statusOf(error) ?? 0;
  const say = (remedy: string): string => `Could not ${doing} (${describeThrown(error) || code}). ${remedy}`;
  const lasting = (remedy: string): BackendError => new BackendError(say(remedy), { cause: error });

  if (/Region is missing/.test(message)) {
    return lasting('No AWS region is set: set AWS_REGION, or pass `region` to init().');
  }
  if (/(Credentials|Token)ProviderError/.test(name)) {
    return lasting(
      'No usable AWS credentials were found: set AWS_PROFILE (after `aws sso login`, if it needs that) or ' +
        'AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or pass `credentials` to init().',
    );
  }
  if (/ExpiredToken|TokenRefreshRequired/.test(name) || /token.*expired/i.test(message)) {
    return lasting('The AWS credentials have expired: renew them, for example with `aws sso login`.');
  }
  // The SDK has now learnt how wrong this machine's clock is, and will allow for it.
  if (error.$metadata?.clockSkewCorrected)
    return new TransientError(say("Set this machine's clock."), { cause: error });
  if (BAD_CREDENTIALS.test(name)) {
    return lasting("AWS does not accept these credentials: check the access key, the secret and this machine's clock.");
  }
  if (status === 407) return lasting('The proxy asks who you are: put user:password@ in the address in HTTPS_PROXY.');
  if (/AccessDenied/.test(name) || status === 403) {
    const isExecutor = process.env.FANRAY_DEPLOYMENT !== undefined;
    const remedy = isExecutor
      ? "restore the executor's role with `npx serverless deploy --force`"
      : "check FANRAY_STACK and AWS_REGION, and attach that stack's DriverPolicyArn output to the identity that runs the driver";
    const hasProxy = proxyUrl(process.env) !== undefined;
    return lasting(
      `Access is denied: ${remedy}.${hasProxy ? ' The proxy in HTTPS_PROXY may also have refused it.' : ''}`,
    );
  }
  if (NETWORK.test(code) || /CONNECT response/.test(message) || name === 'TimeoutError' || name === 'AbortError') {
    const remedy =
      'The endpoint does not answer: check the network, the region, and AWS_ENDPOINT_URL or HTTPS_PROXY if set.';
    return new UnansweredError(say(remedy), { cause: error });
  }
  if (status === 429 || status >= 500 || PASSING.test(name) || error.$retryable !== undefined) {
    return new TransientError(say('AWS is throttling or failing: try again later.'), { cause: error });
  }
  if (status === 404 || /ResourceNotFound/.test(name)) {
    return lasting('Part of the stack is gone: deploy it again with `npx serverless deploy`.');
  }
  return lasting('Run `npx fanray doctor` to check the stack.');
}
