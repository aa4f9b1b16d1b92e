{{- include "nf.prepareValues" . }}
{{- if .Values.balancer.enabled }}
{{- $balancer := .Values.balancer }}
{{- $server := .Values.config.server }}
{{- $selector := include "nf.selector" (list . "balancer") | fromYaml }}
{{- $file := include "nf.haproxyFile" . }}
{{- $config := printf "%s-balancer-%s" (include "nf.name" .) (sha256sum $file | trunc 6) }}
{{- $secrets := dict "tls" .Values.tls.existingSecret "client" $balancer.clientSecret -}}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "nf.configMetadata" (list . $config) | nindent 2 }}
immutable: true
data:
  haproxy.cfg: | {{- $file | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "nf.metadata" (list . "balancer" "-balancer") | nindent 2 }}
spec:
  replicas: {{ $balancer.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  selector:
    matchLabels: {{- toYaml $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (dict "nf-cluster/front" "true") $selector .Values.podLabels | toYaml | nindent 8 }}
      {{- include "nf.fields" (dict "annotations" $balancer.podAnnotations) | indent 6 }}
    spec:
      {{- include "nf.placement" (list . "balancer") | nindent 6 }}
      terminationGracePeriodSeconds: {{ addf $server.shutdown_delay $server.drain_timeout 5 | ceil | int }}
      containers:
        - name: haproxy
          {{- include "nf.image" $balancer.image | nindent 10 }}
          securityContext: {{- toYaml .Values.securityContext | nindent 12 }}
          {{- /* USR1 stops HAProxy gracefully. USR2 reloads it, which a renewed certificate needs. */}}
          command:
            - sh
            - -ec
            - |
              sums() { cat /dev/null {{- range $name, $secret := $secrets }}{{ if $secret }} /etc/nf/{{ $name }}/*{{ end }}{{ end }} | cksum; }
              known=$(sums)
              haproxy -W -db -f /etc/nf/config/haproxy.cfg &
              master=$!
              # HAProxy ignores a signal while it reloads, so the one to stop is repeated.
              trap 'stopping=1' TERM USR1
              while kill -0 "$master" 2> /dev/null; do
                if [ "${stopping-}" ]; then
                  kill -USR1 "$master" || :
                elif [ "$(sums)" != "$known" ]; then
                  known=$(sums)
                  kill -USR2 "$master"
                fi
                sleep 2 & wait $! || :
              done
              wait "$master"
          ports:
            - {name: sbi, containerPort: {{ $server.port }}}
            - {name: probes, containerPort: {{ .Values.config.ops.port }}}
          livenessProbe:
            tcpSocket: {port: probes}
          readinessProbe:
            httpGet: {path: /readyz, port: probes}
            {{- /* By then it has found the workers. */}}
            initialDelaySeconds: 3
            periodSeconds: 2
          resources: {{- toYaml $balancer.resources | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/nf/config, readOnly: true}
            {{- range $name, $secret := $secrets }}
            {{- if $secret }}
            - {name: {{ $name }}, mountPath: /etc/nf/{{ $name }}, readOnly: true}
            {{- end }}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ $config }}}
        {{- range $name, $secret := $secrets }}
        {{- if $secret }}
        - name: {{ $name }}
          secret: {secretName: {{ quote $secret }}}
        {{- end }}
        {{- end }}
{{- end }}
