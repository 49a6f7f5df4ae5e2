# Needs a Secret named tallyhook that holds the TALLYHOOK_ settings; see docs/kubernetes.md.
# For an archive, put TALLYHOOK_ARCHIVE_URL in it too. If a private authority signed PostgreSQL's certificate, add that
# as the key archive-ca.pem of a Secret named tallyhook-ca, and set TALLYHOOK_ARCHIVE_CA_FILE=/etc/tallyhook/archive-ca.pem.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
# Rendered from the chart; values.yaml says how.
resources: [tallyhook.yaml]
images:
  # Set newName to where you pushed it.
  - { name: tallyhook, newName: tallyhook, newTag: 0.1.0 }
