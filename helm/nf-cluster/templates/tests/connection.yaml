apiVersion: v1
kind: Pod
metadata:
  {{- include "nf.metadata" (list . "test" "-test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  {{- include "nf.pod" . | nindent 2 }}
  {{- include "nf.fields" (pick .Values "nodeSelector" "tolerations") | indent 2 }}
  containers:
    - name: test
      {{- /* `nf status` fails unless a worker is live. Connecting needs no credentials. */}}
      command:
        - sh
        - -ec
        - |
          nf status
          python -c 'import socket, sys; socket.create_connection(sys.argv[1:], 10)' "$@"
          echo "The Service accepts connections."
        - test
      args: [{{ include "nf.host" . }}, {{ quote .Values.service.port }}]
      {{- include "nf.container" . | nindent 6 }}
      resources: {{- toYaml .Values.notifier.resources | nindent 8 }}
  volumes: {{- include "nf.volumes" . | nindent 4 }}
