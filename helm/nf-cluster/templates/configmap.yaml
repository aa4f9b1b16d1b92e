{{- $current := include "nf.mountedConfig" . -}}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "nf.configMetadata" (list . $current) | nindent 2 }}
{{- if not .Values.reloadInPlace }}
immutable: true
{{- end }}
data:
  nf.toml: | {{- include "nf.settingsFile" . | trim | nindent 4 }}

{{- /*
Helm would delete the settings of the pods that still run, and none of those could then be replaced.
So they stay in the release until an upgrade finds them unused. The annotation for keeping an object
is no way out: Helm 3 fails to roll back to one that it has kept.
*/}}
{{- $inUse := dict }}
{{- range (lookup "apps/v1" "ReplicaSet" .Release.Namespace "").items }}
  {{- $ours := eq (dig "labels" "app.kubernetes.io/instance" "" .metadata) $.Release.Name }}
  {{- if and $ours (eq (dig "labels" "app.kubernetes.io/name" "" .metadata) $.Chart.Name) .spec.replicas }}
    {{- range .spec.template.spec.volumes }}
      {{- if eq .name "config" }}{{ $_ := set $inUse .configMap.name true }}{{ end }}
    {{- end }}
  {{- end }}
{{- end }}
{{- range $name, $_ := omit $inUse $current }}
{{- with lookup "v1" "ConfigMap" $.Release.Namespace $name }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "nf.configMetadata" (list $ $name) | nindent 2 }}
{{- include "nf.fields" (pick . "immutable" "data") }}
{{- end }}
{{- end }}
