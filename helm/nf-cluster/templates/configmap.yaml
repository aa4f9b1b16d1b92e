{{- include "nf.prepareValues" . }}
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
{{- $pods := list }}
{{- range (include "nf.live" (list . "apps/v1" "ReplicaSet") | fromJson).items }}
  {{- if .spec.replicas }}{{ $pods = append $pods .spec.template }}{{ end }}
{{- end }}
{{- if include "nf.diameterPort" . }}
  {{- range (include "nf.live" (list . "v1" "Pod") | fromJson).items }}
    {{- if eq (get .metadata.labels "app.kubernetes.io/component") "rx" }}{{ $pods = append $pods . }}{{ end }}
  {{- end }}
{{- end }}
{{- $inUse := dict }}
{{- range $pods }}
  {{- range .spec.volumes }}
    {{- if eq .name "config" }}{{ $_ := set $inUse .configMap.name true }}{{ end }}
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
