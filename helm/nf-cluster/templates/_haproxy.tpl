{{/* The balancer's configuration. It logs no request, since a URI names a subscriber. */}}
{{- define "nf.haproxyFile" -}}
{{- $balancer := .Values.balancer -}}
{{- $server := .Values.config.server -}}
{{- $tls := .Values.tls -}}
{{- $family := eq $server.host "::" | ternary " v4v6" "" -}}
{{- $scale := .Values.worker.autoscaling.enabled | ternary .Values.worker.autoscaling.maxReplicas .Values.worker.replicas -}}
global
  log stdout format raw local0 notice
  nbthread {{ $balancer.threads }}
  maxconn {{ $balancer.maxConnections | int }}
  tune.h2.max-concurrent-streams 256
  # Room for the longest URI together with an access token.
  tune.bufsize 32768
  set-var proc.started date()
  grace {{ mulf $server.shutdown_delay 1000 | int }}ms
  hard-stop-after {{ addf $server.shutdown_delay $server.drain_timeout | mulf 1000 | int }}ms
  {{- if $tls.existingSecret }}
  ssl-load-extra-del-ext
  ssl-default-bind-options ssl-min-ver TLSv1.2
  {{- end }}

defaults
  mode http
  timeout connect 1s
  timeout http-request 10s
  timeout http-keep-alive 10m
  timeout client 10m
  timeout server 60s
  {{- range $status, $title := dict "502" "Bad Gateway" "503" "Service Unavailable" "504" "Gateway Timeout" }}
  http-error status {{ $status }} content-type application/problem+json hdr retry-after 1 string '{"title":"{{ $title }}","status":{{ $status }},"detail":"no worker has answered the balancer"}'
  {{- end }}

resolvers cluster
  {{- with $balancer.nameserver }}
  nameserver given {{ . }}
  {{- else }}
  parse-resolv-conf
  {{- end }}
  accepted_payload_size 8192
  timeout resolve 1s
  # While DNS is away, the workers that are known stay in use.
  {{- range list "nx" "refused" "timeout" "other" }}
  hold {{ . }} 1h
  {{- end }}

frontend peers
  bind {{ $server.host }}:{{ $server.port }}{{ $family }}
  {{- if $tls.existingSecret }} ssl crt /etc/nf/tls/tls.crt alpn h2,http/1.1
  {{- with $tls.clientCaKey }} ca-file /etc/nf/tls/{{ . }} verify required{{ end }}
  {{- end }}
  # At a stop, an idle HTTP/1.1 connection is ended only with an answer, so that no request is lost.
  option idle-close-on-response
  # Just after a reload no worker is known yet, so a request waits a moment.
  tcp-request inspect-delay 1s
  tcp-request content accept if { nbsrv(workers) gt 0 } || { date,sub(proc.started) gt 3 } || WAIT_END
  http-request set-header x-forwarded-for %[src]
  default_backend workers

frontend probes
  bind {{ $server.host }}:{{ .Values.config.ops.port }}{{ $family }}
  monitor-uri /readyz

backend workers
  log global
  balance roundrobin
  http-reuse always
  # Only a request that reached no worker is sent again.
  retries 3
  option redispatch 1
  option log-health-checks
  option httpchk
  http-check connect port {{ .Values.config.ops.port }} proto h1
  http-check send meth GET uri /readyz ver HTTP/1.1 hdr host localhost
  http-check expect status 200
  default-server check inter 1s fall 2 rise 1 resolvers cluster init-addr none
  {{- if eq $server.host "::" }} resolve-prefer ipv6{{ else }} resolve-prefer ipv4{{ end }}
  timeout check 4s
  {{- /* During a rollout, old and new pods are both in DNS. */}}
  server-template worker {{ mul $scale 2 | max 64 }} {{ include "nf.serviceName" . }}-workers.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}:{{ $server.port }}
  {{- if $tls.existingSecret }} ssl alpn h2 verify required
  {{- print " ca-file " (empty $tls.caKey | ternary "@system-ca" (print "/etc/nf/tls/" $tls.caKey)) }}
  {{- with include "nf.verifiedName" . }} verifyhost {{ . }}{{ end }}
  {{- if $tls.clientCaKey }} crt /etc/nf/{{ empty $balancer.clientSecret | ternary "tls" "client" }}/tls.crt{{ end }}
  {{- else }} proto h2
  {{- end }}
{{- end }}

{{/* The name that the workers' certificate must hold, if any. HAProxy cannot match an IP address. */}}
{{- define "nf.verifiedName" -}}
{{- $name := regexReplaceAll "^https?://([^/]+?)(:[0-9]+)?(/.*)?$" (.Values.apiRoot | default (include "nf.serviceUrl" .)) "${1}" -}}
{{ .Values.balancer.verifyName | default (regexMatch "^([0-9.]+|\\[.*)$" $name | ternary "" $name) }}
{{- end }}
