# The operator, and a folder of caches. Put in your own repository, image and folder, and add ../argocd/health.yaml.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: epsilon
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/epsilon.git
    targetRevision: main
    path: manifests/helm/epsilon
    helm:
      valuesObject:
        image:
          repository: registry.example.com/epsilon
          tag: 0.1.0
  destination:
    server: https://kubernetes.default.svc
    namespace: epsilon-system
  syncPolicy:
    automated:
      prune: true
      selfHeal: true
    syncOptions: [CreateNamespace=true, ServerSideApply=true]
---
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: caches
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/epsilon.git
    targetRevision: main
    path: manifests/examples/autoscaling
  destination:
    server: https://kubernetes.default.svc
    namespace: default
  syncPolicy:
    # Nothing writes to a spec, the autoscaler included, so selfHeal needs no ignoreDifferences.
    automated:
      prune: true
      selfHeal: true
    # The first sync may come before the CRDs.
    retry:
      limit: 10
