import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import { createClient, createCluster } from "redis";

const [mode, host, port] = process.argv.slice(2);
const url = `redis://${host}:${port}`;
const options = mode === "retrying" ? { topologyRefreshOnReconnectionAttemptStrategy: 100 } : {};
const create = () => (mode === "plain" ? createClient({ url }) : createCluster({ rootNodes: [{ url }], ...options }));
const send = (command, tries = mode === "retrying" ? 3 : 1) =>
  tries > 1 ? command().catch(() => send(command, tries - 1)) : command();
const [client, subscriber] = [await create().connect(), await create().connect()];

assert.deepEqual(await client.multi().hSet("hash", "a", "1").hGet("hash", "a").exec(), [1, "1"]);
const message = new Promise((resolve) => {
  subscriber.subscribe("news", resolve).then(() => client.publish("news", "hello"));
});
assert.equal(await message, "hello");
subscriber.destroy();

for (let round = 0; ; round++) {
  for (let number = 0; number < 20; number++) {
    await send(() => client.setEx(`key:${number}`, 3600, `${round}`));
    assert.equal(await send(() => client.get(`key:${number}`)), `${round}`);
  }
  console.log(round);
  await setTimeout(20);
}
