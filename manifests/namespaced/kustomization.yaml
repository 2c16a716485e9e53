# An operator that sees, and has rights in, only the namespaces shop and analytics, which must exist.
# Copy this folder, and put your own namespaces both below and in role-bindings.yaml.
# Over an earlier cluster-wide install, also run: kubectl delete clusterrolebinding epsilon-operator
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - role-bindings.yaml
patches:
  - patch: |
      apiVersion: rbac.authorization.k8s.io/v1
      kind: ClusterRoleBinding
      metadata:
        name: epsilon-operator
      $patch: delete
  - patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: epsilon-operator
        namespace: epsilon-system
      spec:
        template:
          spec:
            containers:
              - name: operator
                env:
                  - name: EPSILON_NAMESPACES
                    value: shop,analytics
