{{/* Completes and checks the values, in place. Every template begins with this. */}}
{{- define "nf.prepareValues" -}}
{{- include "nf.addLaterDefaults" . -}}
{{- include "nf.lowerSettings" . -}}
{{- include "nf.checkValues" . -}}
{{- end }}

{{/*
The tables of values.yaml that the first release lacked. `helm upgrade --reuse-values` puts the old
chart's defaults in the place of this one's, and no template can read values.yaml.
*/}}
{{- define "nf.laterDefaults" -}}
rx:
  replicas: 2
  domain: ""
  redialSeconds: 45
  resources:
    requests: {cpu: 250m, memory: 192Mi}
    limits: {memory: 1Gi}
  service: {type: ClusterIP, annotations: {}, extraSpec: {}, perReplica: []}
  podDisruptionBudget: {enabled: true, maxUnavailable: 1}
balancer:
  enabled: false
  replicas: 2
  image: {repository: haproxy, tag: 3.2-alpine, digest: "", pullPolicy: IfNotPresent}
  threads: 2
  maxConnections: 4096
  resources:
    requests: {cpu: 250m, memory: 128Mi}
    limits: {memory: 1Gi}
  dnsSeconds: 30
  nameserver: ""
  clientSecret: ""
  podAnnotations: {}
  podDisruptionBudget: {enabled: true, maxUnavailable: 1}
backup:
  enabled: false
  schedule: "17 3 * * *"
  keep: 7
  existingClaim: ""
  size: 4Gi
  storageClass: ""
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}
test: {tokenSecret: "", skipDenied: false}
{{- end }}

{{/*
A table that has all its plain values has had its defaults. What its `resources` lack was then
removed on purpose, with null.
*/}}
{{- define "nf.addLaterDefaults" -}}
{{- range $name, $defaults := include "nf.laterDefaults" . | fromYaml -}}
  {{- $given := get $.Values $name | default dict -}}
  {{- $complete := true -}}
  {{- range $key, $value := $defaults -}}
    {{- if not (or (kindIs "map" $value) (hasKey $given $key)) }}{{ $complete = false }}{{ end -}}
  {{- end -}}
  {{- if $complete }}{{ $_ := set $defaults "resources" dict }}{{ end -}}
  {{- $_ := set $.Values $name (mergeOverwrite $defaults $given) -}}
{{- end -}}
{{- end }}

{{/* nf takes a setting's key in any letter case, and the templates look for it in lower case. */}}
{{- define "nf.lowerSettings" -}}
{{- range $section, $table := .Values.config -}}
  {{- range $key, $value := $table -}}
    {{- if ne $key (lower $key) -}}
      {{- /* In these two sections, the key in lower case may be the chart's own default. */ -}}
      {{- $isGiven := and (hasKey $table (lower $key)) (not (has $section (list "server" "ops"))) -}}
      {{- if and $isGiven (not (deepEqual $value (get $table (lower $key)))) -}}
        {{- fail (printf "config.%s.%s is given twice, in different letter case" $section (lower $key)) -}}
      {{- end -}}
      {{- $_ := set (unset $table $key) (lower $key) $value -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end }}
