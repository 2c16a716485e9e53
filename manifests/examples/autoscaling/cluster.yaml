# Grows from 3 nodes to 12 while more memory would raise the hit ratio, and shrinks again when memory is idle.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CacheCluster
metadata:
  name: search
spec:
  memory: 512Mi
  autoscaling:
    minReplicas: 3
    maxReplicas: 12
    scaleUp:
      memoryPercent: 80
      after: 2m
    scaleDown:
      after: 30m
---
# Results are cheap to compute again, so one copy is enough. Jitter keeps them from all expiring at once.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: search-results
spec:
  cluster: search
  prefixes: ["query:"]
  ttl:
    default: 10m
    jitterPercent: 20
  replication:
    factor: 1
