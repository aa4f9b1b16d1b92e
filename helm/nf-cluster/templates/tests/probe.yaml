{{- include "nf.prepareValues" . }}
{{- $client := and .Values.tls.clientCaKey .Values.balancer.clientSecret -}}
{{- $tokens := .Values.test.tokenSecret -}}
{{- $nrf := .Values.config.nrf | default dict -}}
{{- $noTokens := and .Values.oauth2.existingSecret (not (or $tokens $nrf.uri $nrf.scp_uri)) -}}
apiVersion: v1
kind: Pod
metadata:
  {{- $metadata := include "nf.metadata" (list . "test" "-test") | fromYaml }}
  {{- merge $metadata (dict "labels" (.Values.podLabels | default dict)) | toYaml | nindent 2 }}
  annotations:
    helm.sh/hook: test
    {{- /* An uninstall leaves hooks alone. An older Helm would delete this one before it reads the log. */}}
    helm.sh/hook-delete-policy: before-hook-creation
    {{- if semverCompare ">=4.1.0-0" .Capabilities.HelmVersion.Version }},hook-succeeded,hook-failed{{ end }}
spec:
  restartPolicy: Never
  {{- include "nf.pod" . | nindent 2 }}
  {{- include "nf.fields" (pick .Values "nodeSelector" "tolerations") | indent 2 }}
  containers:
    - name: test
      command: [nf, probe]
      args:
        - --url={{ include "nf.serviceUrl" . }}
        {{- with include "nf.diameterUrl" . }}
        - --url={{ . }}
        {{- end }}
        - --replicas
        {{- if $tokens }}
        - --token-file=/etc/nf/tokens/tokens
        {{- end }}
        {{- if or .Values.test.skipDenied $noTokens }}
        - --skip-denied
        {{- end }}
        {{- if $client }}
        - --client-cert=/etc/nf/client/tls.crt
        - --client-key=/etc/nf/client/tls.key
        {{- end }}
      {{- include "nf.container" (list . "test") | nindent 6 }}
        {{- if $client }}
        - {name: client, mountPath: /etc/nf/client, readOnly: true}
        {{- end }}
        {{- if $tokens }}
        - {name: tokens, mountPath: /etc/nf/tokens, readOnly: true}
        {{- end }}
      resources: {{- toYaml .Values.notifier.resources | nindent 8 }}
  volumes:
    {{- include "nf.volumes" . | nindent 4 }}
    {{- with $tokens }}
    - name: tokens
      secret: {secretName: {{ quote . }}}
    {{- end }}
    {{- with $client }}
    - name: client
      secret: {secretName: {{ quote . }}}
    {{- end }}
