# One for each namespace in EPSILON_NAMESPACES.
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: epsilon-operator
  namespace: shop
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
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: epsilon-operator
  namespace: analytics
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
