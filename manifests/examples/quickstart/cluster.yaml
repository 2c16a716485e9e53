# Three cache nodes, with each key on two of them.
# Clients connect to the Service shop on port 6379; the password is in the Secret shop-connection.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CacheCluster
metadata:
  name: shop
spec:
  replicas: 3
  memory: 256Mi
  cpu: 100m
