{{- $server := .Values.config.server }}
{{- range $component, $values := include "nf.components" . | fromYaml }}
{{- $selector := include "nf.selector" (list $ $component) | fromYaml }}
{{- $serves := eq $component "worker" }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "nf.metadata" (list $ $component (print "-" $component)) | nindent 2 }}
spec:
  {{- if not $values.autoscaling.enabled }}
  replicas: {{ $values.replicas }}
  {{- end }}
  {{- if and $serves (($.Values.balancer).enabled | default false) }}
  {{- /* An old worker must stay until the balancers have learnt of its successor. */}}
  minReadySeconds: {{ add $.Values.balancer.dnsSeconds 5 }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  selector:
    matchLabels: {{- toYaml $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (dict) $selector $.Values.podLabels | toYaml | nindent 8 }}
      {{- include "nf.fields" (dict "annotations" $.Values.podAnnotations) | indent 6 }}
    spec:
      {{- include "nf.placement" (list $ $component) | nindent 6 }}
      {{- /* Diameter peers are disconnected first, which may take twice the longest timeout. */}}
      terminationGracePeriodSeconds: {{ addf $server.shutdown_delay $server.drain_timeout (include "nf.diameterPort" $ | empty | ternary 10 71) | ceil | int }}
      containers:
        - name: nf
          command: [nf, {{ $serves | ternary "serve" "notifier" }}]
          {{- include "nf.container" $ | nindent 10 }}
          ports:
            {{- if $serves }}
            - {name: sbi, containerPort: {{ $server.port }}}
            {{- with include "nf.diameterPort" $ }}
            - {name: diameter, containerPort: {{ . }}}
            {{- end }}
            {{- end }}
            - {name: ops, containerPort: {{ $.Values.config.ops.port }}}
          startupProbe:
            httpGet: {path: /healthz, port: ops}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: ops}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: ops}
            periodSeconds: 5
            timeoutSeconds: 4
          resources: {{- toYaml $values.resources | nindent 12 }}
      volumes: {{- include "nf.volumes" $ | nindent 8 }}
{{- end }}
