{{- $kinds := list . "ServiceAccount" "ClusterRole" "ClusterRoleBinding" "Role" "RoleBinding" }}
{{- range $object := include "epsilon.base" $kinds | fromJsonArray }}
  {{- if and $.Values.namespaces (eq .kind "ClusterRoleBinding") (eq .metadata.name "epsilon-operator") }}
    {{- /* The same role, bound in each listed namespace and nowhere else. */}}
    {{- range $.Values.namespaces }}
---
{{ dict "kind" "RoleBinding" "metadata" (dict "namespace" .) | mergeOverwrite (deepCopy $object) | toYaml }}
    {{- end }}
  {{- else }}
---
{{ toYaml . }}
  {{- end }}
{{- end }}
