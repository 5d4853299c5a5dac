apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [../base]

# Name your registry here too: the base's list does not reach this image.
images:
  - { name: lowtide/tsfm-cuda, newName: registry.invalid/lowtide/tsfm-cuda, newTag: 0.3.0 }

patches:
  - path: tsfm.yaml
  - path: autoscaler.yaml
