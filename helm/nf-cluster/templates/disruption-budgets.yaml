{{- include "nf.prepareValues" . }}
{{- $components := include "nf.components" . | fromYaml }}
{{- if .Values.balancer.enabled }}{{ $_ := set $components "balancer" .Values.balancer }}{{ end }}
{{- range $component, $values := $components }}
{{- if $values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "nf.metadata" (list $ $component (print "-" $component)) | nindent 2 }}
spec:
  maxUnavailable: {{ $values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels: {{- include "nf.selector" (list $ $component) | nindent 6 }}
{{- end }}
{{- end }}
