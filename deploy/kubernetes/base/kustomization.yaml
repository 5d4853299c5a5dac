apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

labels:
  - pairs: { app.kubernetes.io/name: lowtide }
    includeSelectors: true

resources: [tsfm.yaml, statistical.yaml, imputation.yaml, conformal.yaml, gateway.yaml, network-policies.yaml]

patches:
  - path: every-deployment.yaml
    target: { kind: Deployment }

configMapGenerator:
  - name: lowtide
    files: [lowtide.toml]

images:
  - { name: lowtide/tsfm, newTag: 0.1.0 }
  - { name: lowtide/statistical, newTag: 0.1.0 }
  - { name: lowtide/imputation, newTag: 0.1.0 }
  - { name: lowtide/conformal, newTag: 0.1.0 }
  - { name: lowtide/gateway, newTag: 0.1.0 }
