apiVersion: cache.epsilon.dev/v1alpha1
kind: CacheCluster
metadata:
  name: lookup
spec:
  replicas: 2
  memory: 128Mi
  cpu: 50m
