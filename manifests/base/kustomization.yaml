# ../install.yaml is these files joined in this order. After an edit here, run:
#   UPDATE_GENERATED=1 cargo test -p epsilon-operator generated
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - ../../crds/generated
  - operator-rbac.yaml
  - user-rbac.yaml
  - deployment.yaml
