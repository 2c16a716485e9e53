import assert from "node:assert/strict";
import { once } from "node:events";
import { setTimeout } from "node:timers/promises";
import { Cluster, Redis } from "ioredis";

const [mode, host, port] = process.argv.slice(2);
const connect = () => (mode === "cluster" ? new Cluster([{ host, port }]) : new Redis({ host, port }));
const [client, subscriber] = [connect(), connect()];

assert.deepEqual((await client.multi().hset("hash", "a", 1).hgetall("hash").exec())[1], [null, { a: "1" }]);
await subscriber.subscribe("news");
const [message] = await Promise.all([once(subscriber, "message"), client.publish("news", "hello")]);
assert.deepEqual(message, ["news", "hello"]);
subscriber.disconnect();

for (let round = 0; ; round++) {
  for (let number = 0; number < 20; number++) {
    await client.set(`key:${number}`, round, "EX", 3600);
    assert.equal(await client.get(`key:${number}`), `${round}`);
  }
  console.log(round);
  await setTimeout(20);
}
