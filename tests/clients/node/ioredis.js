import assert from "node:assert/strict";
import { once } from "node:events";
import Redis from "ioredis";

const protocol = Number(process.argv[2]);
const client = new Redis(process.env.REDIS_URL, { protocol, enableAutoPipelining: true });
const other = new Redis(process.env.REDIS_URL, { protocol });
assert.match(await client.client("INFO"), new RegExp(`resp=${protocol}`));

const keys = Array.from({ length: 500 }, (_, number) => `key${number}`);
await Promise.all(keys.map((key) => client.set(key, key, "EX", 600)));
const replies = await client.pipeline(keys.map((key) => ["get", key])).exec();
assert.deepEqual(replies, keys.map((key) => [null, key]));
assert.deepEqual(new Set((await client.scanStream().toArray()).flat()), new Set(keys));

const bytes = Buffer.from([0, 255, 13, 10]);
await client.set(bytes, bytes);
assert.deepEqual(await client.getBuffer(bytes), bytes);
await client.hset("hash", { a: 1, b: 2 });
assert.deepEqual(await client.hgetall("hash"), { a: "1", b: "2" });

const [[, count], [error]] = await client.multi().incr("count").incr("hash").exec();
assert.equal(count, 1);
assert.match(error.message, /WRONGTYPE/);

client.defineCommand("both", { numberOfKeys: 2, lua: "return redis.call('MGET', KEYS[1], KEYS[2])" });
assert.deepEqual(await client.both("key1", "key2"), ["key1", "key2"]);

const popped = other.blpop("first", "second", 0);
await client.rpush("second", "job");
assert.deepEqual(await popped, ["second", "job"]);

// It must subscribe again by itself.
await other.subscribe("news");
const received = once(other, "message");
assert.equal(await client.client("KILL", "TYPE", "pubsub"), 1);
while ((await client.publish("news", "hello")) === 0);
assert.deepEqual(await received, ["news", "hello"]);

await Promise.all([client.quit(), other.quit()]);
