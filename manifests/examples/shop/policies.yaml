# Read the most. The best sellers are loaded before the shop opens, and fetched again before they expire.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: product-details
spec:
  cluster: storefront
  prefixes: ["product:"]
  tiers: [L1, L2]
  ttl:
    default: 5m
    jitterPercent: 10
  origin:
    http:
      url: http://backend/products/$(id)
    requestsPerSecond: 1000
    refreshAheadPercent: 20
    staleIfError: 10m
  warmup:
    source:
      hottest: 500
    schedule: "0 8 * * *"
    timeZone: Asia/Tokyo
  invalidation:
    rules:
      - source: catalog
        match: {event: product_updated}
        key: product:$(sku)
---
# Nice to have, so the first to go when memory is short.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: recommendations
spec:
  cluster: storefront
  prefixes: ["recommendation:"]
  ttl:
    default: 15m
    jitterPercent: 10
  eviction:
    priority: 2
  origin:
    http:
      url: http://backend/recommendations/$(id)
    requestsPerSecond: 1000
---
# A change to one promotion can affect any other, so it drops them all.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: promotions
spec:
  cluster: storefront
  prefixes: ["promotion:"]
  tiers: [L1, L2]
  ttl:
    default: 10m
    max: 10m
  origin:
    http:
      url: http://backend/promotions/$(id)
    requestsPerSecond: 1000
  invalidation:
    rules:
      - source: catalog
        match: {event: promotion_changed}
        prefix: "promotion:"
---
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: reviews
spec:
  cluster: storefront
  prefixes: ["review:"]
  ttl:
    default: 1h
    jitterPercent: 10
  origin:
    http:
      url: http://backend/reviews/$(id)
    requestsPerSecond: 1000
    staleWhileRevalidate: 5m
  invalidation:
    rules:
      - source: catalog
        match: {event: review_posted}
        key: review:$(sku)
---
# Never cached: every read goes to the backend, even if a client has written the key.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: prices
spec:
  cluster: storefront
  prefixes: ["price:"]
  mode: Bypass
  origin:
    http:
      url: http://backend/prices/$(id)
    requestsPerSecond: 1000
---
# A language model's answers cost money, so they are never evicted. At their quota, new ones are refused.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata:
  name: model-answers
spec:
  cluster: storefront
  prefixes: ["answer:"]
  ttl:
    default: 1d
  eviction:
    algorithm: Never
  limits:
    memory: 30%
  replication:
    mode: Sync
