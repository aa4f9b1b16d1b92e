{{- define "nf.redisSecret" -}}
{{- if or .Values.redis.url .Values.redis.existingSecret -}}
{{ .Values.redis.existingSecret }}
{{- else -}}
{{ include "nf.name" . }}-redis
{{- end }}
{{- end }}

{{/* The Secrets, by the directory under /etc/nf where each is mounted if it is named. */}}
{{- define "nf.secrets" -}}
redis: {{ include "nf.redisSecret" . | quote }}
redis-tls: {{ quote .Values.redis.tls.existingSecret }}
tls: {{ quote .Values.tls.existingSecret }}
oauth2: {{ quote .Values.oauth2.existingSecret }}
admin: {{ quote .Values.admin.existingSecret }}
{{- end }}

{{/* The settings that follow from values outside `config`. */}}
{{- define "nf.derivedSettings" -}}
{{- $config := .Values.config -}}
{{- $calledBack := or ($config.nrf).uri ($config.nrf).scp_uri ($config.bdt).nwdaf_url ($config.diameter).n5 ($config.diameter).fallback -}}
server:
  api_root: {{ .Values.apiRoot | default (empty $calledBack | ternary "" (include "nf.serviceUrl" .)) | quote }}
notifier:
  enabled: {{ not .Values.notifier.enabled }}
redis:
  url: {{ .Values.redis.url | default (printf "redis://%s-redis:6379" (include "nf.serviceName" .)) | quote }}
  {{- if include "nf.redisSecret" . }}
  {{- with .Values.redis.passwordKey }}
  password_file: /etc/nf/redis/{{ . }}
  {{- end }}
  {{- with .Values.redis.usernameKey }}
  username_file: /etc/nf/redis/{{ . }}
  {{- end }}
  {{- with .Values.redis.sentinelPasswordKey }}
  sentinel_password_file: /etc/nf/redis/{{ . }}
  {{- end }}
  {{- end }}
  {{- if .Values.redis.tls.existingSecret }}
  {{- with .Values.redis.tls.caKey }}
  ca_file: /etc/nf/redis-tls/{{ . }}
  {{- end }}
  {{- if .Values.redis.tls.mutual }}
  cert_file: /etc/nf/redis-tls/tls.crt
  key_file: /etc/nf/redis-tls/tls.key
  {{- end }}
  {{- end }}
{{- if .Values.tls.existingSecret }}
tls:
  cert_file: /etc/nf/tls/tls.crt
  key_file: /etc/nf/tls/tls.key
  {{- with .Values.tls.clientCaKey }}
  client_ca_file: /etc/nf/tls/{{ . }}
  {{- end }}
  {{- with .Values.tls.caKey }}
  ca_file: /etc/nf/tls/{{ . }}
  {{- end }}
{{- end }}
{{- if .Values.oauth2.existingSecret }}
oauth2:
  public_key_file: /etc/nf/oauth2/{{ .Values.oauth2.key }}
{{- end }}
{{- if .Values.admin.existingSecret }}
ops:
  admin_token_file: /etc/nf/admin/{{ .Values.admin.key }}
  {{- with .Values.admin.readKey }}
  read_token_file: /etc/nf/admin/{{ . }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "nf.settingsFile" -}}
{{- range $section, $table := mergeOverwrite (include "nf.derivedSettings" . | fromYaml) .Values.config }}
[{{ $section }}]
{{- range $key, $value := $table }}
{{- if not (kindIs "invalid" $value) }}
{{ $key }} = {{ include "nf.toml" $value }}
{{- end }}
{{- end }}
{{ end }}
{{- end }}

{{/*
The name of the ConfigMap that the pods mount. They are replaced when it changes. With reloadInPlace,
it leaves out the settings that nf reloads, and is never the name of an immutable ConfigMap.
*/}}
{{- define "nf.mountedConfig" -}}
{{- if .Values.reloadInPlace -}}
  {{- $reloadable := list "log.level" "notifier.allow" "oauth2.consumer_types" "diameter.allow" "diameter.fallback" "diameter.pcfs" -}}
  {{- $fixed := dict -}}
  {{- range $section, $table := mergeOverwrite (include "nf.derivedSettings" . | fromYaml) .Values.config -}}
    {{- range $key, $value := $table -}}
      {{- $name := printf "%s.%s" $section $key -}}
      {{- if not (has $name $reloadable) }}{{ $_ := set $fixed $name $value }}{{ end -}}
    {{- end -}}
  {{- end -}}
  {{- /* A redirect agent must restart for its first fallback with N5. */ -}}
  {{- if eq (get $fixed "diameter.mode" | toString | lower) "redirect" -}}
    {{- $_ := set $fixed "translates" (toJson .Values.config.diameter | contains "://") -}}
  {{- end -}}
  {{ include "nf.name" . }}-live-{{ toJson $fixed | sha256sum | trunc 10 }}
{{- else -}}
  {{ include "nf.configName" . }}
{{- end -}}
{{- end }}

{{/* One value. Helm's toToml would write 7777 as 7777.0. */}}
{{- define "nf.toml" -}}
{{- $items := list -}}
{{- if kindIs "map" . -}}
  {{- range $key, $value := . -}}
    {{- if not (kindIs "invalid" $value) -}}
      {{- $items = append $items (printf "%s = %s" (toJson $key) (include "nf.toml" $value)) -}}
    {{- end -}}
  {{- end -}}
  { {{- join ", " $items -}} }
{{- else if kindIs "slice" . -}}
  {{- range . -}}
    {{- $items = append $items (include "nf.toml" .) -}}
  {{- end -}}
  [{{ join ", " $items }}]
{{- else -}}
  {{ toJson . }}
{{- end -}}
{{- end }}
