# A shop's cache. It reads through to the Service backend, which tells it of changes by a signed webhook:
# POST http://storefront:8080/api/events/catalog
apiVersion: cache.epsilon.dev/v1alpha1
kind: CacheCluster
metadata:
  name: storefront
spec:
  replicas: 3
  memory: 256Mi
  cpu: 100m
  events:
    - name: catalog
      webhook:
        secretName: catalog-signing-key
