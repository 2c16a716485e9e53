apiVersion: v1
kind: Namespace
metadata:
  name: epsilon-system
  labels:
    app.kubernetes.io/part-of: epsilon
    pod-security.kubernetes.io/enforce: restricted
    pod-security.kubernetes.io/warn: restricted
