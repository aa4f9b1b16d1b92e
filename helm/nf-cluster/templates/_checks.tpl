{{/* Slips that values.schema.json could not explain. */}}
{{- define "nf.checkValues" -}}
{{- $owned := dict
  "server.api_root" "apiRoot"
  "notifier.enabled" "notifier.enabled"
  "redis.url" "redis.url"
  "redis.password" "redis.existingSecret"
  "redis.sentinel_password" "redis.existingSecret"
  "ops.admin_token" "admin.existingSecret"
  "ops.read_token" "admin.readKey"
  "tls.cert_file" "tls.existingSecret"
-}}
{{- range $section, $table := .Values.config -}}
  {{- range $key, $_ := $table -}}
    {{- with get $owned (printf "%s.%s" $section $key) -}}
      {{- fail (printf "config.%s.%s cannot be set: use the value %s" $section $key .) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}

{{- with .Values.redis -}}
  {{- if regexMatch "://[^/@]*:.*@" .url -}}
    {{- fail "redis.url would put its password in a ConfigMap: use redis.existingSecret" -}}
  {{- end -}}
  {{- if and .tls.existingSecret (not (regexMatch "^(redis|valkey)s" .url)) -}}
    {{- fail "redis.tls.existingSecret needs a redis.url that begins with rediss" -}}
  {{- end -}}
  {{- if and (not .url) (or .usernameKey .sentinelPasswordKey (not .passwordKey)) -}}
    {{- fail "the bundled Redis takes redis.passwordKey and no other key: set redis.url for your own" -}}
  {{- end -}}
{{- end -}}

{{- with .Values.config.diameter -}}
  {{- if and .enabled (not (and .origin_host .allow)) -}}
    {{- fail "config.diameter.enabled needs config.diameter.origin_host and config.diameter.allow" -}}
  {{- end -}}
{{- end -}}

{{- if and .Values.tls.clientCaKey (not .Values.tls.existingSecret) -}}
  {{- fail "tls.clientCaKey needs tls.existingSecret" -}}
{{- end -}}
{{- if and .Values.tls.caKey (not .Values.tls.existingSecret) -}}
  {{- fail "tls.caKey needs tls.existingSecret; without TLS of our own, use extraVolumes and config.tls.ca_file" -}}
{{- end -}}

{{- if and .Values.admin.readKey (not .Values.admin.existingSecret) -}}
  {{- fail "admin.readKey needs admin.existingSecret" -}}
{{- end -}}

{{- range $component, $values := omit (include "nf.components" . | fromYaml) "rx" -}}
  {{- if gt $values.autoscaling.minReplicas $values.autoscaling.maxReplicas -}}
    {{- fail (printf "%s.autoscaling.minReplicas is above maxReplicas" $component) -}}
  {{- end -}}
{{- end -}}
{{- end }}
