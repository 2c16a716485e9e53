# Needs the Prometheus Operator's CRDs. docs/metrics.md says how to fit it to your Prometheus and Grafana.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: epsilon-system
resources:
  - pod-monitors.yaml
  - alerts.yaml
configMapGenerator:
  - name: epsilon-dashboard
    files: [epsilon.json=dashboard.json]
    options:
      disableNameSuffixHash: true
      labels:
        app.kubernetes.io/part-of: epsilon
        # Grafana's sidecar loads the ConfigMaps that have this label.
        grafana_dashboard: "1"
