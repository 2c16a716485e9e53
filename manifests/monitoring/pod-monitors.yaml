apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: epsilon-nodes
  labels:
    app.kubernetes.io/part-of: epsilon
spec:
  namespaceSelector:
    any: true
  selector:
    matchLabels:
      app.kubernetes.io/name: epsilon
      app.kubernetes.io/component: cache
  podMetricsEndpoints:
    - port: http
      relabelings:
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_label_cache_epsilon_dev_cluster]
          targetLabel: cache_cluster
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: epsilon-operator
  labels:
    app.kubernetes.io/part-of: epsilon
spec:
  namespaceSelector:
    any: true
  selector:
    matchLabels:
      app.kubernetes.io/name: epsilon-operator
  podMetricsEndpoints:
    - port: http
      # What the operator says of a cache keeps that cache's namespace, and does not get the operator's.
      honorLabels: true
