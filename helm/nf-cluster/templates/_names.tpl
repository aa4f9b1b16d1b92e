{{/* Short enough for every suffix, and for a StatefulSet's revision label. */}}
{{- define "nf.name" -}}
{{- $name := contains .Chart.Name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) -}}
{{- .Values.fullnameOverride | default $name | replace "." "-" | trunc 46 | trimAll "-" -}}
{{- end }}

{{- define "nf.host" -}}
{{ include "nf.name" . }}.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end }}

{{- define "nf.serviceUrl" -}}
http{{ if .Values.tls.existingSecret }}s{{ end }}://{{ include "nf.host" . }}:{{ .Values.service.port }}
{{- end }}

{{/* Empty if Diameter is off. */}}
{{- define "nf.diameterPort" -}}
{{- if (.Values.config.diameter).enabled -}}
{{ .Values.config.diameter.port | default 3868 }}
{{- end -}}
{{- end }}

{{/* The values of each Deployment, by component. */}}
{{- define "nf.components" -}}
worker: {{ toJson .Values.worker }}
{{- if .Values.notifier.enabled }}
notifier: {{ toJson .Values.notifier }}
{{- end }}
{{- end }}

{{/* Takes (list $ component); an empty component selects the whole release. */}}
{{- define "nf.selector" -}}
{{- $top := first . -}}
app.kubernetes.io/name: {{ $top.Chart.Name }}
app.kubernetes.io/instance: {{ quote $top.Release.Name }}
{{- with last . }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- end }}

{{/* Takes (list $ component suffix). It ends with the labels, so that more can follow. */}}
{{- define "nf.metadata" -}}
{{- $top := first . -}}
name: {{ include "nf.name" $top }}{{ last . }}
namespace: {{ quote $top.Release.Namespace }}
labels:
  {{- include "nf.selector" (initial .) | nindent 2 }}
  app.kubernetes.io/version: {{ quote $top.Chart.AppVersion }}
  app.kubernetes.io/managed-by: {{ $top.Release.Service }}
  helm.sh/chart: {{ $top.Chart.Name }}-{{ $top.Chart.Version | replace "+" "_" }}
{{- end }}
