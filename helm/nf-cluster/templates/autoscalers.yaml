{{- include "nf.prepareValues" . }}
{{- range $component, $values := include "nf.components" . | fromYaml }}
{{- with $values.autoscaling }}
{{- if .enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {{- include "nf.metadata" (list $ $component (print "-" $component)) | nindent 2 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ include "nf.name" $ }}-{{ $component }}}
  minReplicas: {{ .minReplicas }}
  maxReplicas: {{ .maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ .targetCPUUtilization }}}
    {{- with .targetRequestsPerSecond }}
    - type: Pods
      pods:
        metric: {name: nf_requests_per_second}
        target: {type: AverageValue, averageValue: {{ int . | quote }}}
    {{- end }}
  {{- include "nf.fields" (pick . "behavior") | indent 2 }}
{{- end }}
{{- end }}
{{- end }}
