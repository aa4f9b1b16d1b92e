{{- include "nf.prepareValues" . }}
{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
{{- $release := dict "podSelector" (dict "matchLabels" (include "nf.selector" (list . "") | fromYaml)) }}
{{- $test := dict "podSelector" (dict "matchLabels" (include "nf.selector" (list . "test") | fromYaml)) }}
{{- $front := include "nf.front" . }}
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
      {{- /* The release's own pods are the balancers, or for `helm test`. */}}
      from: {{- append (eq $front "worker" | ternary . (list)) $release | toYaml | nindent 8 }}
      {{- end }}
    {{- else if eq $component "rx" }}
    - ports: [{port: {{ $.Values.config.server.port }}}]
      from: [{{ toJson $test }}]
    {{- end }}
    {{- if ne $component "notifier" }}
    {{- with include "nf.diameterPort" $ }}
    - ports: [{port: {{ . }}}]
      {{- with $policy.diameterFrom }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
    {{- end }}
    - ports: [{port: {{ $.Values.config.ops.port }}}]
      {{- with $policy.opsFrom }}
      {{- /* The balancers ask each worker whether it is ready. */}}
      from: {{- (and $.Values.balancer.enabled (eq $component "worker") | ternary (append . $release) .) | toYaml | nindent 8 }}
      {{- end }}
    {{- if and (ne $component "notifier") (or $policy.opsFrom (and $policy.diameterFrom (include "nf.diameterPort" $))) }}
    {{- /* `helm test` greets the Diameter port, and asks a replica that fails whether it is stopping. */}}
    - ports: [{port: {{ $.Values.config.ops.port }}}{{ with include "nf.diameterPort" $ }}, {port: {{ . }}}{{ end }}]
      from: [{{ toJson $test }}]
    {{- end }}
  {{- include "nf.egress" $ | nindent 2 }}
{{- end }}
{{- if $policy.egress }}
---
{{- /* `helm test` reaches the store and the PCFs on the workers' terms, and the release besides. */}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "nf.metadata" (list . "test" "-test") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "nf.selector" (list . "test") | nindent 6 }}
  policyTypes: [Egress]
  {{- include "nf.egress" . | nindent 2 }}
    - to: [{{ toJson $release }}]
{{- end }}
{{- if .Values.balancer.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "nf.metadata" (list . "balancer" "-balancer") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "nf.selector" (list . "balancer") | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  {{- if $policy.egress }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - to: [{{ toJson $release }}]
  {{- end }}
  ingress:
    - ports: [{port: {{ .Values.config.server.port }}}]
      {{- with $policy.sbiFrom }}
      from: {{- append . $release | toYaml | nindent 8 }}
      {{- end }}
{{- end }}
{{- if and (eq $front "front") $policy.sbiFrom }}
---
{{- /* Workers from before the balancer was turned on serve peers until they are replaced. */}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "nf.metadata" (list . "balancer" "-front") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "nf.frontSelector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: {{ .Values.config.server.port }}}]
      from: {{- toYaml $policy.sbiFrom | nindent 8 }}
{{- end }}
{{- if and .Values.backup.enabled $policy.egress }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "nf.metadata" (list . "backup" "-backup") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "nf.selector" (list . "backup") | nindent 6 }}
  policyTypes: [Egress]
  {{- include "nf.egress" . | nindent 2 }}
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

{{- define "nf.egress" -}}
{{- with .Values.networkPolicy.egress -}}
egress:
  - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
  {{- if not $.Values.redis.url }}
  - ports: [{port: 6379}]
    to: [{podSelector: {matchLabels: {{ include "nf.selector" (list $ "") | fromYaml | toJson }} }}]
  {{- end }}
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
