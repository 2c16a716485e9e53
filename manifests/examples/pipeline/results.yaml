# Three stages share the memory 40/30/30. A stage at its quota moves its own values to disk, and never another's.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: enrichment
spec:
  cluster: pipeline
  prefixes: ["enriched:"]
  tiers: [L2, L3]
  ttl:
    default: 1h
  limits:
    memory: 40%
  write:
    mode: Behind
---
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: transformation
spec:
  cluster: pipeline
  prefixes: ["transformed:"]
  tiers: [L2, L3]
  ttl:
    default: 30m
  limits:
    memory: 30%
  write:
    mode: Behind
---
# Small, stable and read by every worker.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: reference
spec:
  cluster: pipeline
  prefixes: ["reference:"]
  tiers: [L1, L2, L3]
  ttl:
    default: 1d
  limits:
    memory: 30%
  eviction:
    algorithm: LFU
