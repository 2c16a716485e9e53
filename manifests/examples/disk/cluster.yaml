# A cluster that holds ten times its memory, and keeps those keys through a restart of every pod.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CacheCluster
metadata:
  name: media
spec:
  memory: 1Gi
  l1:
    size: 32Mi
  l3:
    size: 10Gi
    whenDeleted: Delete
