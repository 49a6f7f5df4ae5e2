# Needs a Secret named tallyhook that holds the TALLYHOOK_ settings; see docs/operations.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [api.yaml, producer.yaml, scheduler.yaml, deliverer.yaml]
images:
  # Set newName to where you pushed it.
  - { name: tallyhook, newName: tallyhook, newTag: 0.1.0 }
