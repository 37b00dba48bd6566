// Counts AWS requests and their billed units.

import type { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import type { LambdaClient } from '@aws-sdk/client-lambda';
import type { S3Client } from '@aws-sdk/client-s3';
import { type Charge, processMeter, usageOf } from '../../protocol/usage.js';

type Item = Record<string, { S?: string; N?: string }>;

/** The parts of a request or a reply that decide DynamoDB's units. */
interface Items {
  Item?: Item;
  Items?: Item[];
  Responses?: Record<string, Item[]>;
  RequestItems?: Record<string, { Keys: Item[] }>;
}

const CHARGE_OF: Readonly<Record<string, Charge>> = {
  InvokeCommand: 'invocations',
  PutItemCommand: 'tableWrites',
  QueryCommand: 'tableReads',
  BatchGetItemCommand: 'tableReads',
  PutObjectCommand: 'bucketWrites',
  CopyObjectCommand: 'bucketWrites',
  ListObjectsV2Command: 'bucketWrites',
  CreateMultipartUploadCommand: 'bucketWrites',
  UploadPartCommand: 'bucketWrites',
  CompleteMultipartUploadCommand: 'bucketWrites',
  GetObjectCommand: 'bucketReads',
  HeadObjectCommand: 'bucketReads',
};

/** Counts a client's requests below the SDK's own retries, so that each one on the wire counts. */
export function metered<Client extends DynamoDBClient | LambdaClient | S3Client>(client: Client): Client {
  (client as DynamoDBClient).middlewareStack.add(
    (next, { commandName = '' }) =>
      async (request) => {
        const charge = CHARGE_OF[commandName] ?? 'free';
        const units = charge === 'free' ? 0 : unitsAsked(request.input as Items);
        processMeter.add(usageOf(charge, 1, units));
        const reply = await next(request);
        if (charge === 'tableReads') processMeter.add(usageOf(charge, 0, furtherReadUnits(reply.output as Items)));
        return reply;
      },
    { step: 'finalizeRequest', priority: 'low', name: 'fanrayMeter' },
  );
  return client;
}

/** A write takes a unit for each KB. A key takes one even if it is absent. */
function unitsAsked({ Item, RequestItems }: Items): number {
  if (Item !== undefined) return Math.ceil(sizeOf(Item) / 1024);
  return Object.values(RequestItems ?? {})[0]?.Keys.length ?? 1;
}

/** A read takes a unit for each 4 KB: of all its items together in a query, and of each one otherwise. */
function furtherReadUnits({ Items, Responses = {} }: Items): number {
  const sizes = Items ? [sum(Items.map(sizeOf))] : Object.values(Responses).flat().map(sizeOf);
  return sum(sizes.map((bytes) => Math.max(0, Math.ceil(bytes / 4096) - 1)));
}

function sizeOf(item: Item): number {
  return sum(Object.entries(item).map(([name, { S, N }]) => name.length + Buffer.byteLength(S ?? N ?? '')));
}

function sum(numbers: readonly number[]): number {
  return numbers.reduce((a, b) => a + b, 0);
}
