# Deduplication. A worker handles a record only if SET seen:ID 1 NX answers OK.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: seen
spec:
  cluster: pipeline
  prefixes: ["seen:"]
  tiers: [L2, L3]
  ttl:
    default: 1d
  eviction:
    algorithm: Never
  replication:
    mode: Sync
---
# A bounded buffer between two stages: one runs SET buffer:N BATCH, and the next GETDEL buffer:N.
# When it is full, SET gets an OOM error. The producer waits and tries again, so nothing is dropped.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: buffer
spec:
  cluster: pipeline
  prefixes: ["buffer:"]
  tiers: [L2, L3]
  eviction:
    algorithm: Never
  limits:
    entries: 2048
    entrySize: 16Ki
  replication:
    mode: Sync
