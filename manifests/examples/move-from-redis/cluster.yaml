apiVersion: cache.epsilon.dev/v1alpha1
kind: CacheCluster
metadata:
  name: successor
spec:
  replicas: 3
  memory: 256Mi
  cpu: 100m
