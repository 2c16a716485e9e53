# Product pages can be fetched again, so they simply expire.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: products
spec:
  cluster: shop
  prefixes: ["product:"]
  ttl:
    default: 5m
---
# A session lasts while it is in use, and survives the loss of a node.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: sessions
spec:
  cluster: shop
  prefixes: ["session:"]
  ttl:
    default: 30m
    sliding: true
  replication:
    mode: Sync
