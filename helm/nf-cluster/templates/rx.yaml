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
  {{- $extra := .service.extraSpec | default dict }}
  {{- $isChecked := and (eq .service.type "LoadBalancer") (eq (get $extra "externalTrafficPolicy") "Local") }}
  {{- if and $isChecked (not (hasKey $extra "publishNotReadyAddresses")) }}
  {{- /* The load balancer's health check would fail while the pod serves on in its preStop hook. */}}
  publishNotReadyAddresses: true
  {{- end }}
  {{- with $extra }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
{{- end }}
