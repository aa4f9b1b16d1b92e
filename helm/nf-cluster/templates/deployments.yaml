{{- include "nf.prepareValues" . }}
{{- range $component, $_ := omit (include "nf.components" . | fromYaml) "rx" }}
{{- $scale := include "nf.replicas" (list $ $component) | fromYaml }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "nf.metadata" (list $ $component (print "-" $component)) | nindent 2 }}
  {{- with $scale.reason }}
  annotations: {nf-cluster/replicas: {{ . }}}
  {{- end }}
spec:
  {{- if hasKey $scale "replicas" }}
  replicas: {{ $scale.replicas }}
  {{- end }}
  {{- if and (eq $component "worker") $.Values.balancer.enabled }}
  {{- /* An old worker must stay until the balancers have learnt of its successor. */}}
  minReadySeconds: {{ add $.Values.balancer.dnsSeconds 5 }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  selector:
    matchLabels: {{- include "nf.selector" (list $ $component) | nindent 6 }}
  template: {{- include "nf.replicaPod" (list $ $component) | nindent 4 }}
{{- end }}
