# The cache of a data pipeline. It has volumes, so a restart of every pod costs no finished work.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CacheCluster
metadata:
  name: pipeline
spec:
  replicas: 3
  memory: 512Mi
  cpu: 100m
  l3:
    size: 1Gi
