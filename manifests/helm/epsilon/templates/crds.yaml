{{- /* Helm never upgrades what is in a crds folder, so they are templates. Deleting one would delete every cache. */}}
{{- if .Values.crds.install }}
{{- range include "epsilon.base" (list . "CustomResourceDefinition") | fromJsonArray }}
  {{- $_ := merge .metadata (dict "annotations" (dict "helm.sh/resource-policy" "keep")) }}
---
{{ toYaml . }}
{{- end }}
{{- end }}
