{{- $service := .Values.service -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "nf.metadata" (list . "worker" "") | nindent 2 }}
  {{- include "nf.fields" (pick $service "annotations") | indent 2 }}
spec:
  type: {{ $service.type }}
  selector: {{- include "nf.selector" (list . "worker") | nindent 4 }}
  ports:
    - name: sbi
      port: {{ $service.port }}
      targetPort: sbi
      appProtocol: {{ $service.appProtocol | default (empty .Values.tls.existingSecret | ternary "kubernetes.io/h2c" "https") }}
      {{- with $service.nodePort }}
      nodePort: {{ . }}
      {{- end }}
    {{- with include "nf.diameterPort" . }}
    - name: diameter
      port: {{ . }}
      targetPort: diameter
      appProtocol: tcp
      {{- with $service.diameterNodePort }}
      nodePort: {{ . }}
      {{- end }}
    {{- end }}
  {{- with $service.extraSpec }}
  {{- toYaml . | nindent 2 }}
  {{- end }}

{{- /* Apart from the one above, so that a load balancer never exposes the ops port. */}}
{{- range $component, $_ := include "nf.components" . | fromYaml }}
---
apiVersion: v1
kind: Service
metadata: {{- include "nf.metadata" (list $ $component (printf "-%s-ops" $component)) | nindent 2 }}
spec:
  clusterIP: None
  selector: {{- include "nf.selector" (list $ $component) | nindent 4 }}
  ports:
    - {name: ops, port: {{ $.Values.config.ops.port }}, targetPort: ops, appProtocol: http}
{{- end }}
