{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
{{- $release := dict "podSelector" (dict "matchLabels" (include "nf.selector" (list . "") | fromYaml)) }}
{{- range $component, $_ := include "nf.components" . | fromYaml }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "nf.metadata" (list $ $component (print "-" $component)) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "nf.selector" (list $ $component) | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  ingress:
    {{- if eq $component "worker" }}
    - ports: [{port: {{ $.Values.config.server.port }}}]
      {{- with $policy.sbiFrom }}
      {{- /* The release's own pods are for `helm test`. */}}
      from: {{- append . $release | toYaml | nindent 8 }}
      {{- end }}
    {{- with include "nf.diameterPort" $ }}
    - ports: [{port: {{ . }}}]
      {{- with $policy.diameterFrom }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
    {{- end }}
    - ports: [{port: {{ $.Values.config.ops.port }}}]
      {{- with $policy.opsFrom }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
  {{- with $policy.egress }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- if not $.Values.redis.url }}
    - ports: [{port: 6379}]
      to: [{{ toJson $release }}]
    {{- end }}
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- if not .Values.redis.url }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "nf.metadata" (list . "redis" "-redis") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "nf.selector" (list . "redis") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 6379}]
      from: [{{ toJson $release }}]
{{- end }}
{{- end }}
