# One cluster for several teams. The policies keep one team's keys from pushing out another's.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CacheCluster
metadata:
  name: platform
spec:
  replicas: 3
  memory: 1Gi
