apiVersion: v1
kind: ServiceAccount
metadata:
  name: epsilon-operator
  namespace: epsilon-system
  labels:
    app.kubernetes.io/part-of: epsilon
---
# What the operator does in each namespace that it watches.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: epsilon-operator
  labels:
    app.kubernetes.io/part-of: epsilon
rules:
  - apiGroups: [cache.epsilon.dev]
    resources: [cacheclusters, cachepolicies]
    verbs: [get, list, watch]
  - apiGroups: [cache.epsilon.dev]
    resources: [cacheclusters/status, cachepolicies/status]
    verbs: [patch]
  # Where owner references are policed, as on OpenShift, naming a cluster as owner takes this right,
  # and restoring the reference on an existing child takes the right to delete that child.
  - apiGroups: [cache.epsilon.dev]
    resources: [cacheclusters/finalizers]
    verbs: [update]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [services, secrets, configmaps]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, list, watch, create, patch, delete]
  # Warm-ups.
  - apiGroups: [batch]
    resources: [cronjobs]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, list, watch, create, delete]
  # A rollout restarts or resizes one pod at a time. An annotation makes the kubelet deliver a changed Secret at once.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch, delete]
  - apiGroups: [""]
    resources: [pods/resize]
    verbs: [patch]
  # The StatefulSet makes and deletes claims. The operator only expands them.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [list, watch, patch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: epsilon-operator
  labels:
    app.kubernetes.io/part-of: epsilon
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: epsilon-operator
subjects:
  - kind: ServiceAccount
    name: epsilon-operator
    namespace: epsilon-system
---
# The zone of a pod's host, so that a partition's copies can be kept apart. A role of its own, because it stays
# cluster-wide when the operator is confined to some namespaces.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: epsilon-operator-zones
  labels:
    app.kubernetes.io/part-of: epsilon
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: epsilon-operator-zones
  labels:
    app.kubernetes.io/part-of: epsilon
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: epsilon-operator-zones
subjects:
  - kind: ServiceAccount
    name: epsilon-operator
    namespace: epsilon-system
---
# What the operator does in its own namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: epsilon-operator-self
  namespace: epsilon-system
  labels:
    app.kubernetes.io/part-of: epsilon
rules:
  # RBAC cannot limit `create` by name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [epsilon-operator]
    verbs: [get, patch]
  # Its own image is the default for cache nodes.
  - apiGroups: [""]
    resources: [pods]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: epsilon-operator-self
  namespace: epsilon-system
  labels:
    app.kubernetes.io/part-of: epsilon
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: epsilon-operator-self
subjects:
  - kind: ServiceAccount
    name: epsilon-operator
    namespace: epsilon-system
