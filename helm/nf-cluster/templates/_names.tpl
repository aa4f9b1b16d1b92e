{{/* Short enough for every suffix, and for a StatefulSet's revision label. */}}
{{- define "nf.name" -}}
{{- $name := contains .Chart.Name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) -}}
{{- .Values.fullnameOverride | default $name | replace "." "-" | trunc 46 | trimAll "-" -}}
{{- end }}

{{/*
What the Services' names begin with. Before Kubernetes 1.36 that must be a letter. Only Services get
the prefix, so that no volume is left behind, and those that a release already has keep their names.
*/}}
{{- define "nf.serviceName" -}}
{{- $name := .Values.service.name | default (include "nf.name" .) -}}
{{- if and (not .Values.service.name) (regexMatch "^[0-9]" $name) -}}
  {{- if not (lookup "v1" "Service" .Release.Namespace $name) }}nf-{{ end -}}
{{- end -}}
{{ $name }}
{{- end }}

{{/* Pods that run on while a rollout fails never see the new settings. */}}
{{- define "nf.configName" -}}
{{ include "nf.name" . }}-{{ include "nf.settingsFile" . | sha256sum | trunc 10 }}
{{- end }}

{{- define "nf.host" -}}
{{ include "nf.serviceName" . }}.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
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

{{/* The workers' Diameter port, or nothing. With the balancer, it has a Service of its own. */}}
{{- define "nf.diameterUrl" -}}
{{- with include "nf.diameterPort" . -}}
{{- $tls := toString $.Values.config.diameter.tls | lower -}}
{{- $secure := has $tls (list "false" "no" "off" "0") | ternary "" $.Values.tls.existingSecret -}}
aaa{{ if $secure }}s{{ end }}://{{ include "nf.serviceName" $ }}
{{- if $.Values.balancer.enabled }}-diameter{{ end -}}
.{{ $.Release.Namespace }}.svc.{{ $.Values.clusterDomain }}:{{ . }}
{{- end -}}
{{- end }}

{{/* Takes (list $ nodePort). Empty if Diameter is off. */}}
{{- define "nf.diameterServicePort" -}}
{{- with include "nf.diameterPort" (first .) -}}
- name: diameter
  port: {{ . }}
  targetPort: diameter
  appProtocol: tcp
  {{- with last $ }}
  nodePort: {{ . }}
  {{- end }}
{{- end }}
{{- end }}

{{/* The workers' realm. A variable outranks the file. */}}
{{- define "nf.realm" -}}
{{- $variables := dict -}}
{{- range .Values.extraEnv }}{{ $_ := set $variables .name .value }}{{ end -}}
{{- $host := $variables.NF_DIAMETER__ORIGIN_HOST | default .Values.config.diameter.origin_host | trim | trimSuffix "." -}}
{{- $realm := $variables.NF_DIAMETER__ORIGIN_REALM | default .Values.config.diameter.origin_realm -}}
{{ $realm | default (splitList "." $host | rest | join ".") | default $host | trim | trimSuffix "." | lower }}
{{- end }}

{{/* Each of its pods has a Service of the same name. */}}
{{- define "nf.rxName" -}}
{{ include "nf.serviceName" . }}-rx
{{- end }}

{{- define "nf.rxDomain" -}}
{{ .Values.rx.domain | default (printf "%s.svc.%s" .Release.Namespace .Values.clusterDomain) | trimPrefix "." | trimSuffix "." | lower }}
{{- end }}

{{/* As the member `peers`: each Rx replica's pod, identity and values for its Service. */}}
{{- define "nf.rxPeers" -}}
{{- $service := .Values.rx.service -}}
peers:
{{- range $index := until (int .Values.rx.replicas) }}
{{- $pod := printf "%s-%d" (include "nf.rxName" $) $index }}
{{- $own := dict }}
{{- if lt $index (len $service.perReplica) }}{{ $own = index $service.perReplica $index | default dict }}{{ end }}
  - pod: {{ $pod }}
    identity: {{ $pod }}.{{ include "nf.rxDomain" $ }}
    service: {{ mergeOverwrite (omit $service "perReplica" | deepCopy) $own | toJson }}
{{- end }}
{{- end }}

{{/* The values of each component that runs nf all the time. */}}
{{- define "nf.components" -}}
worker: {{ toJson .Values.worker }}
{{- if .Values.notifier.enabled }}
notifier: {{ toJson .Values.notifier }}
{{- end }}
{{- if and (include "nf.diameterPort" .) .Values.rx.replicas }}
rx: {{ toJson .Values.rx }}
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

{{/* The pods that peers may call: see nf.front. */}}
{{- define "nf.frontSelector" -}}
{{ include "nf.selector" (list . "") }}
nf-cluster/front: "true"
{{- end }}

{{/* Takes (list $ component suffix). It ends with the labels, so that more can follow. */}}
{{- define "nf.metadata" -}}
{{- include "nf.named" (append (initial .) (print (include "nf.name" (first .)) (last .))) }}
{{- end }}

{{/* The same for a Service. */}}
{{- define "nf.serviceMetadata" -}}
{{- include "nf.named" (append (initial .) (print (include "nf.serviceName" (first .)) (last .))) }}
{{- end }}

{{/* Takes (list $ name). Argo CD then removes an old one only after the new pods are healthy. */}}
{{- define "nf.configMetadata" -}}
{{ include "nf.named" (list (first .) "" (last .)) }}
annotations:
  argocd.argoproj.io/sync-options: PruneLast=true
{{- end }}

{{/* Like nf.metadata, with a whole name in place of the suffix. */}}
{{- define "nf.named" -}}
{{- $top := first . -}}
name: {{ last . | quote }}
namespace: {{ quote $top.Release.Namespace }}
labels:
  {{- include "nf.selector" (initial .) | nindent 2 }}
  app.kubernetes.io/version: {{ quote $top.Chart.AppVersion }}
  app.kubernetes.io/managed-by: {{ $top.Release.Service }}
  helm.sh/chart: {{ $top.Chart.Name }}-{{ $top.Chart.Version | replace "+" "_" }}
{{- end }}
