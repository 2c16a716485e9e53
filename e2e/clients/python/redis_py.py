import itertools
import sys
import time

import redis
from redis.cache import CacheConfig, DefaultCache

mode, host, port = sys.argv[1:]
connect = redis.RedisCluster if mode == "cluster" else redis.Redis
client = connect(host=host, port=int(port))
keys = [f"key:{number}" for number in range(20)]

assert client.pipeline().set("a", 1).set("b", 2).incr("a").execute() == [True, True, 2]
assert sorted(client.scan_iter()) == [b"a", b"b"]
assert "id" in client.client_info()

with client.lock("lock", timeout=60) as lock:
    assert lock.extend(60) and not client.lock("lock").acquire(blocking=False)
assert not client.exists("lock")

cache = DefaultCache(CacheConfig())
with connect(host=host, port=int(port), protocol=3, cache=cache) as caching:
    for key in keys:
        client.set(key, "old")
        assert caching.get(key) == b"old" and cache.size > 0
        client.set(key, "new")
        while caching.get(key) != b"new":
            time.sleep(0.001)

for round_number in itertools.count():
    for key in keys:
        client.set(key, round_number, ex=3600)
        assert int(client.get(key)) == round_number
    print(round_number, flush=True)
    time.sleep(0.02)
