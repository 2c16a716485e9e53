{{- $deployment := include "epsilon.base" (list . "Deployment") | fromJsonArray | first }}
{{- $pod := $deployment.spec.template }}
{{- $container := first $pod.spec.containers }}

{{- with .Values }}
  {{- $_ := set $deployment.spec "replicas" .replicas }}
  {{- $_ := merge $pod.metadata (dict "labels" .podLabels) }}
  {{- with .podAnnotations }}
    {{- $_ := merge $pod.metadata (dict "annotations" .) }}
  {{- end }}
  {{- $scheduling := pick . "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" "priorityClassName" }}
  {{- range $field, $value := merge $scheduling (pick . "imagePullSecrets") }}
    {{- if $value }}
      {{- $_ := set $pod.spec $field $value }}
    {{- end }}
  {{- end }}

  {{- $_ := set $container "image" (list (print .image.repository ":" .image.tag) .image.digest | compact | join "@") }}
  {{- $_ := set $container "imagePullPolicy" .image.pullPolicy }}
  {{- $_ := set $container "resources" (default dict .resources) }}
  {{- $settings := dict "EPSILON_NAMESPACES" (join "," .namespaces) "EPSILON_NODE_IMAGE" .nodeImage "RUST_LOG" .logLevel }}
  {{- range $name, $value := $settings }}
    {{- if $value }}
      {{- $_ := set $container "env" (prepend $container.env (dict "name" $name "value" $value)) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- toYaml $deployment }}
