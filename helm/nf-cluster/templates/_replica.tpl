{{/* Takes (list $ component). The pod of a worker, a notifier or an Rx replica. */}}
{{- define "nf.replicaPod" -}}
{{- $top := first . -}}
{{- $component := last . -}}
{{- $values := get $top.Values $component -}}
{{- $server := $top.Values.config.server -}}
{{- $serves := ne $component "notifier" -}}
{{- $isRx := eq $component "rx" -}}
{{- $labels := include "nf.selector" . | fromYaml -}}
{{- if and (eq $component "worker") (not $top.Values.balancer.enabled) -}}
  {{- $_ := set $labels "nf-cluster/front" "true" -}}
{{- end -}}
metadata:
  labels: {{- merge $labels $top.Values.podLabels | toYaml | nindent 4 }}
  {{- include "nf.fields" (dict "annotations" $top.Values.podAnnotations) | indent 2 }}
spec:
  {{- include "nf.placement" . | nindent 2 }}
  {{- /* Diameter peers are disconnected first, which may take twice the longest timeout. */}}
  {{- $delay := $isRx | ternary $values.redialSeconds $server.shutdown_delay }}
  terminationGracePeriodSeconds: {{ addf $delay $server.drain_timeout (include "nf.diameterPort" $top | empty | ternary 10 71) | ceil | int }}
  containers:
    - name: nf
      command: [nf, {{ $serves | ternary "serve" "notifier" }}]
      {{- include "nf.container" . | nindent 6 }}
      ports:
        {{- if $serves }}
        - {name: sbi, containerPort: {{ $server.port }}}
        {{- with include "nf.diameterPort" $top }}
        - {name: diameter, containerPort: {{ . }}}
        {{- end }}
        {{- end }}
        - {name: ops, containerPort: {{ $top.Values.config.ops.port }}}
      {{- if $isRx }}
      {{- /*
      The P-CSCFs must have redialled the replica that restarted before this one. minReadySeconds
      would hold back only a rollout, and not the eviction that follows another.
      */}}
      lifecycle:
        preStop:
          exec: {command: [sleep, {{ quote $delay }}]}
      {{- end }}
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
      resources: {{- toYaml $values.resources | nindent 8 }}
  volumes: {{- include "nf.volumes" $top | nindent 4 }}
{{- end }}

{{/* The variables that give an Rx replica its own identity, in the workers' realm. */}}
{{- define "nf.rxEnvironment" -}}
- {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
- {name: NF_DIAMETER__ORIGIN_HOST, value: "$(POD_NAME).{{ include "nf.rxDomain" . }}"}
{{- if not (toJson .Values.extraEnv | contains `"name":"NF_DIAMETER__ORIGIN_REALM"`) }}
- {name: NF_DIAMETER__ORIGIN_REALM, value: {{ include "nf.realm" . | quote }}}
{{- end }}
{{- /* It has waited in its preStop hook. */}}
- {name: NF_SERVER__SHUTDOWN_DELAY, value: "0"}
{{- end }}
