# tallyhook.yaml is the chart, rendered with these values. Do not edit it. From the repository's root:
#   helm template tallyhook deploy/helm/tallyhook -f deploy/kubernetes/values.yaml > deploy/kubernetes/tallyhook.yaml
secret:
  # With Kustomize, the one Secret holds all the settings.
  shareAll: true
autoscaling:
  enabled: true
