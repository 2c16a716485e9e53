# Rendered pages are large and easy to make again: they get a quota and are the first to go.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: pages
spec:
  cluster: platform
  prefixes: ["page:", "fragment:"]
  ttl:
    default: 1h
    max: 1d
  eviction:
    algorithm: LargestFirst
    priority: 1
  limits:
    memory: 40%
    entrySize: 4Mi
---
# A lock must not vanish under memory pressure or in a failover, nor outlive a holder that forgot its TTL.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: locks
spec:
  cluster: platform
  prefixes: ["lock:"]
  ttl:
    max: 5m
  replication:
    mode: Sync
  eviction:
    algorithm: Never
  limits:
    entries: 100000
    entrySize: 1Ki
    keyPattern: "^lock:[a-z-]+:[0-9]+$"
---
# The empty prefix catches every key that the policies above do not.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: everything-else
spec:
  cluster: platform
  prefixes: [""]
  ttl:
    max: 7d
  limits:
    memory: 20%
