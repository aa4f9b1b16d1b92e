{{- include "nf.prepareValues" . }}
{{- if and .Values.prometheusRule.enabled (not (include "nf.lacksKind" (list . "PrometheusRule"))) -}}
{{- $ours := printf "job=%q, namespace=%q" (include "nf.name" .) .Release.Namespace -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "nf.metadata" (list . "" "") | nindent 2 }}
    {{- with .Values.prometheusRule.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  {{- .Files.Get "monitoring/alerts.yaml"
    | replace `job="nf"` $ours
    | replace "docs/monitoring.md" .Values.prometheusRule.runbookUrl
    | fromYaml | toYaml | nindent 2 }}
{{- end }}
