{{- include "nf.prepareValues" . }}
{{- if not .Values.redis.url }}
{{- $bundled := .Values.redis.bundled }}
{{- $key := .Values.redis.passwordKey }}
{{- $metadata := include "nf.metadata" (list . "redis" "-redis") }}
{{- $selector := include "nf.selector" (list . "redis") }}
{{- $password := "" }}
{{- if not .Values.redis.existingSecret }}
{{- /* An upgrade keeps the password that the release has. */}}
{{- $kept := lookup "v1" "Secret" .Release.Namespace (include "nf.redisSecret" .) }}
{{- $password = dig "data" $key (randAlphaNum 32 | b64enc) $kept }}
---
apiVersion: v1
kind: Secret
metadata: {{- $metadata | nindent 2 }}
data:
  {{ quote $key }}: {{ quote $password }}
{{- end }}
---
apiVersion: v1
kind: Service
metadata: {{- include "nf.serviceMetadata" (list . "redis" "-redis") | nindent 2 }}
spec:
  selector: {{- $selector | nindent 4 }}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- $metadata | nindent 2 }}
spec:
  serviceName: {{ include "nf.name" . }}-redis
  replicas: 1
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  {{- /* Nothing below names a version of ours, so that upgrading nf leaves Redis running. */}}
  template:
    metadata:
      labels: {{- $selector | nindent 8 }}
      {{- $annotations := deepCopy ($bundled.podAnnotations | default dict) }}
      {{- with $password }}{{ $_ := set $annotations "checksum/password" (sha256sum .) }}{{ end }}
      {{- include "nf.fields" (dict "annotations" $annotations) | indent 6 }}
    spec:
      {{- include "nf.pod" . | nindent 6 }}
      {{- include "nf.fields" (pick $bundled "nodeSelector" "tolerations") | indent 6 }}
      containers:
        - name: redis
          {{- include "nf.image" $bundled.image | nindent 10 }}
          securityContext: {{- toYaml .Values.securityContext | nindent 12 }}
          command:
            - sh
            - -ec
            - |
              password=$(tr -d '\r\n' < /etc/redis-secret/{{ $key }})
              exec redis-server "$@" --requirepass "${password:?the Secret holds no password}"
            - redis
          args: [
            --dir, /data,
            --save, "",
            --appendonly, "yes",
            --appendfsync, {{ $bundled.appendfsync }},
            --maxmemory, {{ quote $bundled.maxmemory }},
            --maxmemory-policy, noeviction,
            --hash-max-listpack-value, "1024",
          ]
          ports:
            - {name: redis, containerPort: 6379}
          {{- /* No liveness probe: killing Redis for a stall would only add a reload to it. */}}
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          {{- $resources := deepCopy ($bundled.resources | default dict) }}
          {{- with ($resources.limits).memory }}
          {{- $_ := merge $resources (dict "requests" (dict "memory" .)) }}
          {{- end }}
          resources: {{- toYaml $resources | nindent 12 }}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: secret, mountPath: /etc/redis-secret, readOnly: true}
      volumes:
        - name: secret
          secret: {secretName: {{ include "nf.redisSecret" . | quote }}}
  {{- if not $bundled.persistence.enabled }}
        - name: data
          emptyDir: {}
  {{- else }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $bundled.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ $bundled.persistence.size }}}
  {{- end }}
{{- end }}
