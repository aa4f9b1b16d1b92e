{{- include "nf.prepareValues" . }}
{{- $service := .Values.service -}}
{{- $balanced := .Values.balancer.enabled -}}
{{- $front := include "nf.front" . -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "nf.serviceMetadata" (list . ($balanced | ternary "balancer" "worker") "") | nindent 2 }}
  {{- include "nf.fields" (pick $service "annotations") | indent 2 }}
spec:
  type: {{ $service.type }}
  selector:
    {{- if eq $front "front" }}
    {{- include "nf.frontSelector" . | nindent 4 }}
    {{- else }}
    {{- include "nf.selector" (list . $front) | nindent 4 }}
    {{- end }}
  ports:
    - name: sbi
      port: {{ $service.port }}
      targetPort: sbi
      appProtocol: {{ $service.appProtocol | default (empty .Values.tls.existingSecret | ternary "kubernetes.io/h2c" "https") }}
      {{- with $service.nodePort }}
      nodePort: {{ . }}
      {{- end }}
    {{- if not $balanced }}
    {{- include "nf.diameterServicePort" (list . $service.diameterNodePort) | nindent 4 }}
    {{- end }}
  {{- with $service.extraSpec }}
  {{- toYaml . | nindent 2 }}
  {{- end }}

{{- if $balanced }}
---
{{- /* The balancers check the workers themselves, and so learn of each as early as they can. */}}
apiVersion: v1
kind: Service
metadata: {{- include "nf.serviceMetadata" (list . "worker" "-workers") | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "nf.selector" (list . "worker") | nindent 4 }}
  ports:
    - {name: sbi, port: {{ .Values.config.server.port }}, targetPort: sbi}

{{- /* Diameter goes past the balancer, which would hide its peers' addresses. */}}
{{- with include "nf.diameterServicePort" (list . $service.diameterNodePort) }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "nf.serviceMetadata" (list $ "worker" "-diameter") | nindent 2 }}
  {{- include "nf.fields" (dict "annotations" ($service.diameterAnnotations | default $service.annotations)) | indent 2 }}
spec:
  type: {{ $service.type }}
  selector: {{- include "nf.selector" (list $ "worker") | nindent 4 }}
  ports: {{- . | nindent 4 }}
  {{- /* An address of its own cannot be shared with the main Service. */}}
  {{- include "nf.fields" (omit $service.extraSpec "clusterIP" "clusterIPs" "loadBalancerIP" "healthCheckNodePort") | indent 2 }}
{{- end }}
{{- end }}

{{- /* Apart from the main one, so that a load balancer never exposes the ops port. */}}
{{- range $component, $_ := include "nf.components" . | fromYaml }}
---
apiVersion: v1
kind: Service
metadata: {{- include "nf.serviceMetadata" (list $ $component (printf "-%s-ops" $component)) | nindent 2 }}
spec:
  clusterIP: None
  selector: {{- include "nf.selector" (list $ $component) | nindent 4 }}
  ports:
    - {name: ops, port: {{ $.Values.config.ops.port }}, targetPort: ops, appProtocol: http}
{{- end }}
