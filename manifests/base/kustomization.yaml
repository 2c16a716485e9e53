# ../install.yaml is these files joined in this order, and the chart has a copy. After an edit, run make generate.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - ../../crds/generated
  - operator-rbac.yaml
  - user-rbac.yaml
  - deployment.yaml
