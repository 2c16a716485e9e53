import sys

from django.conf import settings
from django.core.cache import caches

location = "redis://{}:{}/1".format(*sys.argv[1:])
backends = {"default": "django.core.cache.backends.redis.RedisCache", "django-redis": "django_redis.cache.RedisCache"}
settings.configure(CACHES={name: {"BACKEND": backend, "LOCATION": location} for name, backend in backends.items()})
values = {f"key:{number}": number for number in range(20)}

for cache in caches.all():
    cache.set_many(values, timeout=3600)
    assert cache.get_many(values) == values
    assert [cache.incr(key) for key in values] == [value + 1 for value in values.values()]
    assert cache.touch("key:0") and not cache.add("key:0", 0)
    cache.delete_many(list(values)[:10])
    assert len(cache.get_many(values)) == 10
    cache.clear()
    assert cache.get_many(values) == {}

cache = caches["django-redis"]
cache.set_many(values, timeout=3600)
with cache.lock("lock"):
    assert sorted(cache.keys("key:*")) == sorted(values) and cache.ttl("key:0") > 0
    assert cache.delete_pattern("key:*") == len(values)
