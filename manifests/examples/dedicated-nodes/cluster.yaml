# A large cluster with three copies of each key, on Kubernetes nodes that are labelled and tainted pool=cache.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CacheCluster
metadata:
  name: checkout
spec:
  replicas: 6
  replicationFactor: 3
  partitions: 1024
  memory: 8Gi
  cpu: 2
  rebalance:
    bytesPerSecond: 200Mi
  failover:
    replaceAfter: 5m
  podTemplate:
    metadata:
      labels:
        team: checkout
    spec:
      nodeSelector:
        pool: cache
      tolerations:
        - {key: pool, value: cache, effect: NoSchedule}
