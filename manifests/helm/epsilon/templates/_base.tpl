{{/*
The chart has no objects of its own: it adjusts those of manifests/install.yaml, of which it holds a generated copy.
Given the root and some kinds, this is the objects of those kinds as a JSON array, moved to the release's namespace.
*/}}
{{- define "epsilon.base" -}}
  {{- $root := first . }}
  {{- $objects := list }}
  {{- range $root.Files.Get "generated/install.yaml" | replace "\r\n" "\n" | splitList "\n---\n" }}
    {{- $object := fromYaml . }}
    {{- if has $object.kind (rest $) }}
      {{- range append (default list $object.subjects) $object.metadata }}
        {{- if .namespace }}
          {{- $_ := set . "namespace" $root.Release.Namespace }}
        {{- end }}
      {{- end }}
      {{- $objects = append $objects $object }}
    {{- end }}
  {{- end }}
  {{- toJson $objects }}
{{- end }}
