{{/* Short enough for the longest suffix. */}}
{{- define "tallyhook.name" -}}
{{- if not (regexMatch "^[a-z][a-z0-9-]*$" .Release.Name) }}
  {{- fail "The release's name becomes a Service's, so it must start with a letter and have no dot." }}
{{- end }}
{{- ternary .Release.Name (printf "%s-tallyhook" .Release.Name) (contains "tallyhook" .Release.Name) | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{/* The release is in the name, so that two of them can share a namespace. */}}
{{- define "tallyhook.label" -}}
app.kubernetes.io/name: {{ include "tallyhook.name" . }}
{{- end -}}

{{/* Takes the root and a role. */}}
{{- define "tallyhook.selector" -}}
{{ include "tallyhook.label" (first .) }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{/* Takes the root and a role, and gives the Deployment that plays it. */}}
{{- define "tallyhook.playing" -}}
{{- ternary "serve" (last .) (eq (first .).Values.mode "serve") -}}
{{- end -}}

{{/* YAML's numbers arrive as floats, which would print a million as 1e+06. */}}
{{- define "tallyhook.setting" -}}
{{- if kindIs "slice" . }}{{ join "," . }}{{ else if kindIs "string" . }}{{ . }}{{ else }}{{ toJson . }}{{ end -}}
{{- end -}}

{{- define "tallyhook.publicUrl" -}}
{{- if .Values.settings.PUBLIC_URL }}
  {{- trimSuffix "/" .Values.settings.PUBLIC_URL }}
{{- else if .Values.ingress.enabled }}
  {{- ternary "http" "https" (empty .Values.ingress.tlsSecret) }}://{{ .Values.ingress.host }}
{{- end }}
{{- end -}}

{{/* Takes the root and a role. */}}
{{- define "tallyhook.env" -}}
{{- $values := (first .).Values }}
{{- $role := last . }}
{{- $env := dict }}
{{- if has $role (list "api" "serve") }}
  {{- /* It goes on serving while it is taken out of the Service. */}}
  {{- $_ := set $env "TALLYHOOK_SHUTDOWN_DELAY" (dict "value" "8s") }}
{{- end }}
{{- with include "tallyhook.publicUrl" (first .) }}
  {{- $_ := set $env "TALLYHOOK_PUBLIC_URL" (dict "value" .) }}
{{- end }}
{{- range $name, $value := $values.settings }}
  {{- $_ := set $env (print "TALLYHOOK_" $name) (dict "value" (include "tallyhook.setting" $value)) }}
{{- end }}
{{- if not $values.secret.shareAll }}
  {{- $required := list "MASTER_KEY" "AMQP_URL" "REDIS_URL" "ADMIN_TOKEN" }}
  {{- $common := list "MASTER_KEY" "PREVIOUS_MASTER_KEY" "AMQP_URL" "REDIS_URL" "ARCHIVE_URL" }}
  {{- $own := dict
    "api" (list "ADMIN_TOKEN" "OUTBOX_URL" "SMTP_URL" "PROXY_URL")
    "producer" (list "OUTBOX_URL")
    "scheduler" (list "SMTP_URL")
    "deliverer" (list "PROXY_URL")
    "serve" (list "ADMIN_TOKEN" "OUTBOX_URL" "SMTP_URL" "PROXY_URL") }}
  {{- range concat $common (get $own $role) }}
    {{- $key := print "TALLYHOOK_" . }}
    {{- $_ := set $env $key (dict "valueFrom" (dict "secretKeyRef" (dict "name" $values.secret.name "key" $key "optional" (not (has . $required))))) }}
  {{- end }}
{{- end }}
{{- /* Yours replace ours and come last, in your order, since a $(NAME) sees only the variables before it. */}}
{{- $yours := list }}
{{- range concat $values.env (get $values.roles $role).env }}
  {{- $_ := unset $env .name }}
  {{- $name := .name }}
  {{- range $yours }}{{ if eq .name $name }}{{ $yours = without $yours . }}{{ end }}{{ end }}
  {{- $yours = append $yours . }}
{{- end }}
{{- $ours := list }}
{{- range $name, $source := $env }}
  {{- $ours = append $ours (set $source "name" $name) }}
{{- end }}
{{- with concat $ours $yours }}{{ toYaml . }}{{ end }}
{{- end -}}

{{/* Takes the root and a role. docs/kubernetes.md explains the sums, which are in MiB. */}}
{{- define "tallyhook.memoryLimit" -}}
{{- $settings := (first .).Values.settings }}
{{- $size := include "tallyhook.setting" ($settings.MAX_PAYLOAD | default "1MiB") | lower }}
{{- $unit := get (dict "k" 1024 "m" 1048576) (regexFind "[km]" $size) | default 1 }}
{{- $payload := mulf (regexFind "[0-9.]+" $size) $unit | ceil | int64 }}
{{- $events := mul ($settings.PREFETCH | default 2000) ($settings.EVENTS_EXCHANGES | default 1) }}
{{- $holds := dict
  "api" 768
  "producer" (div (mul $events $payload 5) (mul 4 1048576))
  "scheduler" 256
  "deliverer" (add 1024 (div ($settings.MAX_IN_FLIGHT | default 8192) 16)) }}
{{- $_ := set $holds "serve" (add $holds.api $holds.producer $holds.scheduler $holds.deliverer) }}
{{- /* Kubernetes refuses a limit that is below the request. */}}
{{- $request := dig "resources" "requests" "memory" 0 (get (first .).Values.roles (last .)) | include "tallyhook.setting" }}
{{- $units := dict "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 }}
{{- $bytes := mulf (regexFind "[0-9.]+([eE][+]?[0-9]+)?" $request) (get $units (regexFind "[a-zA-Z]+$" $request) | default 1) }}
{{- max (add 256 (get $holds (last .))) (divf $bytes 1048576 | ceil) }}Mi
{{- end -}}

{{- /*
Leaving a Deployment's count out of an upgrade cuts it to one, unless Helm applies on the server (from Helm 4) and the
autoscaler has taken the count over. Then, giving it would make a rollback conflict.
*/}}
{{- define "tallyhook.runningReplicas" }}
{{- $root := first . }}
{{- with lookup "apps/v1" "Deployment" $root.Release.Namespace (printf "%s-%s" (include "tallyhook.name" $root) (last .)) }}
{{- $isTakenOver := false }}
{{- range .metadata.managedFields }}
{{- if and (eq .manager "helm") (eq .operation "Apply") }}
{{- $isTakenOver = not (hasKey (get .fieldsV1 "f:spec") "f:replicas") }}
{{- end }}
{{- end }}
{{- if not $isTakenOver }}
  replicas: {{ .spec.replicas }}
{{- end }}
{{- end }}
{{- end }}
