{{- include "nf.prepareValues" . }}
{{- if and .Values.serviceMonitor.enabled (not (include "nf.lacksKind" (list . "ServiceMonitor"))) -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "nf.metadata" (list . "" "") | nindent 2 }}
    {{- with .Values.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels: {{- include "nf.selector" (list . "") | nindent 6 }}
  endpoints:
    - port: ops
      interval: {{ .Values.serviceMonitor.interval }}
      {{- /* The rules and the dashboard take one job to be one installation. */}}
      relabelings:
        - {action: replace, targetLabel: job, replacement: {{ include "nf.name" . }}}
        - {action: replace, targetLabel: instance, sourceLabels: [__meta_kubernetes_pod_name]}
{{- end }}
