{{- include "nf.prepareValues" . }}
{{- if .Values.dashboard.enabled -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "nf.metadata" (list . "" "-dashboard") | nindent 2 }}
    {{- with .Values.dashboard.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  {{- include "nf.fields" (pick .Values.dashboard "annotations") | indent 2 }}
data:
  nf-cluster.json: | {{- .Files.Get "monitoring/dashboard.json" | trim | nindent 4 }}
{{- end }}
