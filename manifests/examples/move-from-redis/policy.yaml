# Takes over from the Redis behind the Service old-redis, with no cold start. If that has a password, add secretName
# beside each url.
#
# 1. Apply this. The warm-up copies the keys of database 0, of every type and with their TTLs.
# 2. Point the clients at the Secret successor-connection. A string that was written since the copy is read through.
# 3. Remove origin and warmup, and then the old Redis. Until then, a string that is deleted here is read from there again.
#
# A copy never overwrites a key, so it does not bring later changes. If those matter, stop the writers before step 1.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: from-redis
spec:
  cluster: successor
  prefixes: [""]
  databases: [0]
  limits:
    entrySize: 64Mi
  origin:
    redis:
      url: redis://old-redis:6379
    requestsPerSecond: 5000
  warmup:
    source:
      redis:
        url: redis://old-redis:6379
    timeout: 30m
