apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [../base]

images:
  - { name: lowtide/tsfm, newName: lowtide/tsfm-cuda }

patches:
  - path: tsfm.yaml
