// The records port, on DynamoDB.

import {
  type AttributeValue,
  BatchGetItemCommand,
  DynamoDBClient,
  PutItemCommand,
  type PutItemInput,
  QueryCommand,
} from '@aws-sdk/client-dynamodb';
import { backoffMs, sleep, systemClock } from '../../common/clock.js';
import type { RowKey } from '../../protocol/addresses.js';
import type { Condition, Row, Write } from '../../protocol/rows.js';
import type { Records, RowPage, RowRange } from '../ports.js';
import { request } from './aws-errors.js';
import { type AwsAccess, clientConfig } from './clients.js';
import { metered } from './metering.js';

type Item = Record<string, AttributeValue>;

const KEYS_PER_READ = 100;

/**
 * This is short enough that a claim or a heartbeat on a dead socket is repeated before the driver gives up on the
 * attempt.
 */
const SILENCE_MS = 4000;

export class DynamoRecords implements Records {
  readonly #client: DynamoDBClient;
  readonly #table: string;

  constructor(access: AwsAccess, table: string) {
    this.#client = metered(new DynamoDBClient(clientConfig(access, SILENCE_MS)));
    this.#table = table;
  }

  async get(keys: readonly RowKey[]): Promise<Row[]> {
    const reads: Promise<Row[]>[] = [];
    for (let from = 0; from < keys.length; from += KEYS_PER_READ) {
      reads.push(this.#getAll(keys.slice(from, from + KEYS_PER_READ).map(toKey)));
    }
    return (await Promise.all(reads)).flat();
  }

  put({ row, condition }: Write): Promise<boolean> {
    const input = { TableName: this.#table, Item: toItem(row), ...(condition && toExpression(condition)) };
    return request(`write to the table ${this.#table}`, () =>
      this.#client.send(new PutItemCommand(input)).then(
        () => true,
        (error: Error) => {
          if (error.name === 'ConditionalCheckFailedException') return false;
          throw error;
        },
      ),
    );
  }

  async query({ partition, between, after }: RowRange): Promise<RowPage> {
    const command = new QueryCommand({
      TableName: this.#table,
      ConsistentRead: true,
      KeyConditionExpression: between ? 'pk = :pk AND sk BETWEEN :from AND :to' : 'pk = :pk',
      ExpressionAttributeValues: {
        ':pk': { S: partition },
        ...(between && { ':from': { S: between[0] }, ':to': { S: between[1] } }),
      },
      ExclusiveStartKey: after === undefined ? undefined : toKey({ partition, sort: after }),
    });
    const page = await request(`read the table ${this.#table}`, () => this.#client.send(command));
    return { rows: (page.Items ?? []).map(toRow), next: page.LastEvaluatedKey?.sk?.S };
  }

  close(): void {
    this.#client.destroy();
  }

  /** A batch read that succeeds has read at least one key, so asking again for the rest comes to an end. */
  async #getAll(keys: Item[]): Promise<Row[]> {
    const rows: Row[] = [];
    for (let round = 0, Keys = keys; Keys.length > 0; round++) {
      if (round > 0) await sleep(systemClock, backoffMs(round, 20, 1000, Math.random()));
      const command = new BatchGetItemCommand({ RequestItems: { [this.#table]: { Keys, ConsistentRead: true } } });
      const reply = await request(`read the table ${this.#table}`, () => this.#client.send(command));
      rows.push(...(reply.Responses?.[this.#table] ?? []).map(toRow));
      Keys = reply.UnprocessedKeys?.[this.#table]?.Keys ?? [];
    }
    return rows;
  }
}

function toKey({ partition, sort }: RowKey): Item {
  return { pk: { S: partition }, sk: { S: sort } };
}

function toItem(row: Row): Item {
  const item: Item = { ...toKey(row), state: { S: row.state }, owner: { S: row.owner }, body: { S: row.body } };
  if (row.expiresAt !== undefined) item.expiresAt = { N: String(row.expiresAt) };
  return item;
}

function toRow(item: Item): Row {
  const text = (name: string): string => item[name]?.S ?? '';
  const row: Row = {
    partition: text('pk'),
    sort: text('sk'),
    state: text('state'),
    owner: text('owner'),
    body: text('body'),
  };
  if (item.expiresAt?.N !== undefined) row.expiresAt = Number(item.expiresAt.N);
  return row;
}

function toExpression({ absent, states, owner }: Condition): Partial<PutItemInput> {
  const names: Record<string, string> = { '#state': 'state' };
  const values: Item = Object.fromEntries(states.map((state, at) => [`:state${at}`, { S: state }]));
  let present = `#state IN (${Object.keys(values).join(', ')})`;
  if (owner !== undefined) {
    names['#owner'] = 'owner';
    values[':owner'] = { S: owner };
    present += ' AND #owner = :owner';
  }
  return {
    ConditionExpression: absent ? `attribute_not_exists(pk) OR (${present})` : present,
    ExpressionAttributeNames: names,
    ExpressionAttributeValues: values,
  };
}
