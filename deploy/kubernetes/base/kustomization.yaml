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

# Put your registry in place of registry.invalid. A bare name would be pulled from a public one, and is not ours there.
images:
  - { name: lowtide/tsfm, newName: registry.invalid/lowtide/tsfm, newTag: 0.3.0 }
  - { name: lowtide/statistical, newName: registry.invalid/lowtide/statistical, newTag: 0.3.0 }
  - { name: lowtide/imputation, newName: registry.invalid/lowtide/imputation, newTag: 0.3.0 }
  - { name: lowtide/conformal, newName: registry.invalid/lowtide/conformal, newTag: 0.3.0 }
  - { name: lowtide/gateway, newName: registry.invalid/lowtide/gateway, newTag: 0.3.0 }
