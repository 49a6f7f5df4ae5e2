{{- if .Values.alerts.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "tallyhook.name" . }}
  labels:
    {{- merge (include "tallyhook.label" . | fromYaml) .Values.alerts.labels | toYaml | nindent 4 }}
spec:
  {{- /* Runbook links lead to this address, unless Prometheus has the external label tallyhook_url. */}}
  {{- $local := "http://localhost:8470" }}
  {{- .Files.Get "files/alerts.yml" | replace $local (include "tallyhook.publicUrl" . | default $local) | fromYaml | toYaml | nindent 2 }}
{{- end }}
