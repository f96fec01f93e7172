import assert from "node:assert/strict";
import { createClient, WatchError } from "redis";

const RESP = Number(process.argv[2]);
const connect = (options) => createClient({ url: process.env.REDIS_URL, RESP, ...options }).connect();
const [client, other] = [await connect(), await connect()];
assert.equal((await client.clientInfo()).resp, RESP);

const keys = Array.from({ length: 500 }, (_, number) => `key${number}`);
await Promise.all(keys.map((key) => client.set(key, key, { EX: 600 })));
assert.deepEqual(await client.mGet(keys), keys);
const scanned = new Set();
for await (const page of client.scanIterator()) page.forEach((key) => scanned.add(key));
assert.deepEqual(scanned, new Set(keys));

await client.hSet("hash", { a: 1, b: 2 });
assert.deepEqual({ ...(await client.hGetAll("hash")) }, { a: "1", b: "2" });
await client.zAdd("sorted", { value: "a", score: 1.5 });
assert.deepEqual(await client.zRangeWithScores("sorted", 0, -1), [{ value: "a", score: 1.5 }]);
await assert.rejects(client.incr("hash"), /WRONGTYPE/);
assert.equal(await client.eval("return redis.call('GET', KEYS[1])", { keys: ["key7"] }), "key7");

assert.deepEqual(await client.multi().incr("left").decr("right").exec(), [1, -1]);
await client.watch("left");
await other.incr("left");
await assert.rejects(client.multi().incr("right").exec(), WatchError);

const read = other.xRead({ key: "stream", id: "0" }, { BLOCK: 0 });
const id = await client.xAdd("stream", "*", { a: "1" });
assert.equal((await read)[0].messages[0].id, id);

let deliver;
const delivered = new Promise((resolve) => (deliver = resolve));
await other.subscribe("news", deliver);
assert.equal(await client.publish("news", "hello"), 1);
assert.equal(await delivered, "hello");

if (RESP === 3) {
  const cached = await connect({ clientSideCache: { ttl: 0 } });
  assert.deepEqual([await cached.get("key1"), await cached.get("key1")], ["key1", "key1"]);
  assert.equal(cached.clientSideCache.stats().hitCount, 1);
  await client.set("key1", "new");
  while ((await cached.get("key1")) !== "new") await cached.ping();
  await cached.close();
}
await Promise.all([client.close(), other.close()]);
