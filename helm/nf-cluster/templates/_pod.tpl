{{/* What every pod's spec has. */}}
{{- define "nf.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- include "nf.fields" (pick .Values "imagePullSecrets" "serviceAccountName" "priorityClassName") }}
{{- end }}

{{/* Those members of a dict that are not empty. */}}
{{- define "nf.fields" -}}
{{- range $field, $value := . }}
{{- if $value }}
{{ dict $field $value | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes the values of an image. */}}
{{- define "nf.image" -}}
image: "{{ .repository }}{{ with .tag }}:{{ . }}{{ end }}{{ with .digest }}@{{ . }}{{ end }}"
imagePullPolicy: {{ .pullPolicy }}
{{- end }}

{{/* Takes (list $ component). What the pods that run all the time have besides. */}}
{{- define "nf.placement" -}}
{{- $top := first . }}
{{- $selector := include "nf.selector" . | fromYaml }}
{{- include "nf.pod" $top }}
{{- include "nf.fields" (pick $top.Values "nodeSelector" "tolerations" "affinity") }}
{{- with $top.Values.topologySpreadConstraints }}
topologySpreadConstraints:
  {{- range . }}
  - {{ set (deepCopy .) "labelSelector" (.labelSelector | default (dict "matchLabels" $selector)) | toYaml | indent 4 | trim }}
  {{- end }}
{{- end }}
{{- end }}

{{/*
Takes (list $ component). What every container of our image has. It ends with the mounts, so that
more can follow.
*/}}
{{- define "nf.container" -}}
{{- $component := last . -}}
{{- with first . -}}
{{ include "nf.image" (merge (dict) .Values.image (dict "tag" .Chart.AppVersion)) }}
securityContext: {{- toYaml .Values.securityContext | nindent 2 }}
env:
  - {name: NF_CONFIG, value: /etc/nf/config/nf.toml}
  {{- /* The image sets this variable, which would outrank the file. */}}
  - {name: NF_SERVER__HOST, value: {{ quote .Values.config.server.host }}}
  {{- $own := dict }}
  {{- if eq $component "rx" }}
  {{- range include "nf.rxEnvironment" . | fromYamlArray }}
  {{- $_ := set $own .name true }}
  - {{ toJson . }}
  {{- end }}
  {{- end }}
  {{- range .Values.extraEnv }}
  {{- if not (hasKey $own .name) }}
  - {{ toJson . }}
  {{- end }}
  {{- end }}
volumeMounts:
  - {name: tmp, mountPath: /tmp}
  - {name: config, mountPath: /etc/nf/config, readOnly: true}
  {{- /* Whole directories, as Kubernetes never updates a subPath. */}}
  {{- range $name, $secret := include "nf.secrets" . | fromYaml }}
  {{- if $secret }}
  - {name: {{ $name }}, mountPath: /etc/nf/{{ $name }}, readOnly: true}
  {{- end }}
  {{- end }}
  {{- with .Values.extraVolumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "nf.volumes" -}}
- name: tmp
  emptyDir: {}
- name: config
  configMap: {name: {{ include "nf.mountedConfig" . }}}
{{- range $name, $secret := include "nf.secrets" . | fromYaml }}
{{- if $secret }}
- name: {{ $name }}
  secret: {secretName: {{ quote $secret }}}
{{- end }}
{{- end }}
{{- with .Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end }}
