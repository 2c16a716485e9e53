# A key is panel:{USER}:DASHBOARD@VERSION:PANEL, such as panel:{sales}:revenue@7:by-region.
# New data means a new version, so nothing has to be invalidated and no dashboard mixes old panels with new.
# A user keeps the 12 dashboard versions that they used last. An older one goes whole.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: panels
spec:
  cluster: dashboards
  prefixes: ["panel:"]
  ttl:
    default: 1h
    sliding: true
  eviction:
    algorithm: LRU
    maxGroupsPerOwner: 12
  limits:
    keyPattern: '^panel:\{[^}]+\}:[^:@]+@[0-9]+:.+$'
