# The operator, and then a folder of caches. Put in your own repository, image and folder.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: epsilon
  namespace: flux-system
spec:
  url: https://git.example.com/platform/epsilon.git
  ref:
    branch: main
  interval: 1m
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: epsilon
  namespace: flux-system
spec:
  sourceRef:
    kind: GitRepository
    name: epsilon
  path: manifests/base
  images:
    - name: localhost/epsilon
      newName: registry.example.com/epsilon
      newTag: 0.1.0
  interval: 10m
  wait: true
  prune: true
  # Removing the CRDs would remove every cache.
  deletionPolicy: Orphan
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: caches
  namespace: flux-system
spec:
  dependsOn:
    - name: epsilon
  sourceRef:
    kind: GitRepository
    name: epsilon
  path: manifests/examples/autoscaling
  targetNamespace: default
  interval: 10m
  # Flux reads the health of both kinds unaided. The timeout has to cover a rebalance or a rollout.
  wait: true
  timeout: 30m
  prune: true
