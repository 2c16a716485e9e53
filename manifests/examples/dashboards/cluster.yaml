# Each user logs in under a name of their own, and sees only the keys that start with panel:{NAME}:.
apiVersion: cache.epsilon.dev/v1alpha1
kind: CacheCluster
metadata:
  name: dashboards
spec:
  replicas: 2
  memory: 256Mi
  cpu: 100m
  auth:
    users:
      - name: sales
        secretName: sales-password
        prefixes: ["panel:{$(user)}:"]
        requestsPerSecond: 2000
      - name: finance
        secretName: finance-password
        prefixes: ["panel:{$(user)}:"]
        requestsPerSecond: 2000
