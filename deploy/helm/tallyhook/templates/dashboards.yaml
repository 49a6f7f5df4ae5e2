{{- if .Values.dashboards.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "tallyhook.name" . }}-dashboards
  labels:
    {{- merge (include "tallyhook.label" . | fromYaml) .Values.dashboards.labels | toYaml | nindent 4 }}
data:
  {{- (.Files.Glob "files/dashboards/*.json").AsConfig | nindent 2 }}
{{- end }}
