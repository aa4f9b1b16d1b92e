{{- include "nf.prepareValues" . }}
{{- if .Values.backup.enabled }}
{{- $backup := .Values.backup }}
{{- /* Kubernetes allows a CronJob's name 52 characters. */}}
{{- $name := print (include "nf.name" . | trunc 45 | trimSuffix "-") "-backup" }}
{{- $metadata := include "nf.named" (list . "backup" $name) }}
{{- if not $backup.existingClaim -}}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- $metadata | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- include "nf.fields" (dict "storageClassName" $backup.storageClass) | indent 2 }}
  resources:
    requests: {storage: {{ $backup.size }}}
{{- end }}
---
apiVersion: batch/v1
kind: CronJob
metadata: {{- $metadata | nindent 2 }}
spec:
  schedule: {{ quote $backup.schedule }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      {{- /* A job that is stuck would keep every later one from starting. */}}
      activeDeadlineSeconds: 10800
      template:
        metadata:
          labels: {{- merge (include "nf.selector" (list . "backup") | fromYaml) .Values.podLabels | toYaml | nindent 12 }}
        spec:
          restartPolicy: Never
          {{- include "nf.pod" . | nindent 10 }}
          {{- include "nf.fields" (pick .Values "nodeSelector" "tolerations") | indent 10 }}
          containers:
            - name: backup
              {{- /* A store that has been emptied must not push out the backups that could refill it. */}}
              command:
                - sh
                - -ec
                - |
                  cd /backups
                  [ -z "$RESTORE" ] || { ls -l; exec nf restore --replace "$RESTORE"; }
                  rm -rf .nf-*
                  file=nf-$(date -u +%Y%m%dT%H%M%SZ).backup
                  nf backup "$file" --json > /tmp/saved
                  if python -c 'import json, sys; sys.exit(any(json.load(sys.stdin)["counts"].values()))' < /tmp/saved
                  then rm "$file"
                  else ls -r nf-*.backup | tail -n +{{ add1 $backup.keep }} | xargs -r rm
                  fi
                  ls -l
              {{- include "nf.container" (list . "backup") | nindent 14 }}
                - {name: backups, mountPath: /backups}
              resources: {{- toYaml $backup.resources | nindent 16 }}
          volumes:
            {{- include "nf.volumes" . | nindent 12 }}
            - name: backups
              persistentVolumeClaim: {claimName: {{ $backup.existingClaim | default $name | quote }}}
{{- end }}
