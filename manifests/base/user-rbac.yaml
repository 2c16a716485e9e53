# Kubernetes folds these two into its own view, edit and admin roles.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: epsilon-view
  labels:
    app.kubernetes.io/part-of: epsilon
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [cache.epsilon.dev]
    resources: [cacheclusters, cacheclusters/scale, cacheclusters/status, cachepolicies, cachepolicies/status]
    verbs: [get, list, watch]
---
# Through `podTemplate`, whoever may write a CacheCluster may run any pod in its namespace, as `edit` already allows.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: epsilon-edit
  labels:
    app.kubernetes.io/part-of: epsilon
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [cache.epsilon.dev]
    resources: [cacheclusters, cachepolicies]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
  - apiGroups: [cache.epsilon.dev]
    resources: [cacheclusters/scale]
    verbs: [get, update, patch]
