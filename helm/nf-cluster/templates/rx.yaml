{{- include "nf.prepareValues" . }}
{{- if hasKey (include "nf.components" . | fromYaml) "rx" }}
{{- $rx := .Values.rx }}
{{- $name := include "nf.rxName" . }}
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "nf.named" (list . "rx" $name) | nindent 2 }}
spec:
  serviceName: {{ $name }}-ops
  replicas: {{ $rx.replicas }}
  {{- /* Pods are still replaced one at a time. But a rollback can replace one that never got ready. */}}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "nf.selector" (list . "rx") | nindent 6 }}
  template: {{- include "nf.replicaPod" (list . "rx") | nindent 4 }}

{{- /* Unlike a pod's own, a Service's address outlasts a restart, so no peer waits for DNS. */}}
{{- range (include "nf.rxPeers" . | fromYaml).peers }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "nf.named" (list $ "rx" .pod) | nindent 2 }}
  {{- include "nf.fields" (pick .service "annotations") | indent 2 }}
spec:
  type: {{ .service.type }}
  selector:
    {{- include "nf.selector" (list $ "rx") | nindent 4 }}
    statefulset.kubernetes.io/pod-name: {{ .pod }}
  ports: {{- include "nf.diameterServicePort" (list $ .service.nodePort) | nindent 4 }}
  {{- with .service.extraSpec }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
{{- end }}
