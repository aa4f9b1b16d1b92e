{{/*
What depends on the objects that are in the cluster. `helm template` and Argo CD see none.
*/}}

{{/* Not empty if there is a cluster. It answers with a list, even if that has no items. */}}
{{- define "nf.seesCluster" -}}
{{ if lookup "apps/v1" "ReplicaSet" .Release.Namespace "" }}true{{ end }}
{{- end }}

{{/* Takes (list $ apiVersion kind). The release's objects of that kind, as the member `items`. */}}
{{- define "nf.live" -}}
{{- $top := first . -}}
{{- $selector := include "nf.selector" (list $top "") | fromYaml -}}
{{- $items := list -}}
{{- range (lookup (index . 1) (last .) $top.Release.Namespace "").items -}}
  {{- $labels := pick (.metadata.labels | default dict) "app.kubernetes.io/name" "app.kubernetes.io/instance" -}}
  {{- if deepEqual $labels $selector }}{{ $items = append $items . }}{{ end -}}
{{- end -}}
{{ toJson (dict "items" $items) }}
{{- end }}

{{/*
Takes (list $ component). The `replicas` that a Deployment is given, and the `reason` if that number
is the running one and not a value's.

Kubernetes takes a number that is withdrawn to mean 1. So where the release has given one, it repeats
the running number under autoscaling. Under server-side apply, it can stop once the autoscaler has
taken the field over. The upgrade that ends autoscaling keeps the pods that the load has needed.
*/}}
{{- define "nf.replicas" -}}
{{- $top := first . -}}
{{- $values := get $top.Values (last .) -}}
{{- $name := printf "%s-%s" (include "nf.name" $top) (last .) -}}
{{- $live := lookup "apps/v1" "Deployment" $top.Release.Namespace $name -}}
{{- $running := dig "spec" "replicas" 0 $live | int -}}
{{- $scaled := and $live (lookup "autoscaling/v2" "HorizontalPodAutoscaler" $top.Release.Namespace $name) -}}
{{- if $values.autoscaling.enabled -}}
  {{- $given := or (not $scaled) (dig "metadata" "annotations" "nf-cluster/replicas" "" $live) -}}
  {{- range dig "metadata" "managedFields" list $live -}}
    {{- if and $scaled (eq .operation "Apply") (dig "fieldsV1" "f:spec" "f:template" "" .) -}}
      {{- $given = hasKey (get .fieldsV1 "f:spec") "f:replicas" -}}
    {{- end -}}
  {{- end -}}
  {{- if and $running $given }}{replicas: {{ $running }}, reason: autoscaled}{{ end -}}
{{- else if and $scaled $values.replicas (gt $running (int $values.replicas)) -}}
  {replicas: {{ $running }}, reason: kept}
{{- else -}}
  {replicas: {{ toJson $values.replicas }}}
{{- end -}}
{{- end }}

{{/*
Which pods the main Service leads to: "worker", "balancer", or "front" for those with the label
nf-cluster/front. Balancers have that label, and so do workers that were started without one. So when
the balancer is turned on, those workers serve until the rollout has replaced them. If the pods that
serve now lack the label, the Service stays with their component. Without a cluster, the balancers
may lack it.
*/}}
{{- define "nf.front" -}}
{{- $labelled := dict -}}
{{- range (include "nf.live" (list . "apps/v1" "ReplicaSet") | fromJson).items -}}
  {{- if .status.readyReplicas -}}
    {{- $labels := .spec.template.metadata.labels -}}
    {{- $component := get $labels "app.kubernetes.io/component" -}}
    {{- $_ := set $labelled $component (or (get $labelled $component) (hasKey $labels "nf-cluster/front")) -}}
  {{- end -}}
{{- end -}}
{{- $serving := hasKey $labelled "balancer" | ternary "balancer" "worker" -}}
{{- if or (not .Values.balancer.enabled) .Values.balancer.standby -}}
worker
{{- else if hasKey $labelled $serving -}}
{{ get $labelled $serving | ternary "front" $serving }}
{{- else -}}
{{ include "nf.seesCluster" . | empty | ternary "balancer" "front" }}
{{- end -}}
{{- end }}

{{/* Takes (list $ kind). Not empty if there is a cluster, and it lacks this kind of the Prometheus Operator. */}}
{{- define "nf.lacksKind" -}}
{{- $top := first . -}}
{{- if not ($top.Capabilities.APIVersions.Has (print "monitoring.coreos.com/v1/" (last .))) -}}
  {{- include "nf.seesCluster" $top -}}
{{- end -}}
{{- end }}
