apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources: [controller.yaml, rbac.yaml, webhook.yaml]

# docs/integrations.md has the command that makes these two files.
secretGenerator:
  - name: lowtide-jobs-tls
    type: kubernetes.io/tls
    files: [tls.crt, tls.key]

# The certificate is its own authority, so the controller needs no right to write secrets or webhooks.
replacements:
  - source: { kind: Secret, name: lowtide-jobs-tls, fieldPath: "data.[tls.crt]" }
    targets:
      - select: { kind: MutatingWebhookConfiguration, name: lowtide-jobs }
        fieldPaths: [webhooks.0.clientConfig.caBundle]

# Put your registry in place of registry.invalid. A bare name would be pulled from a public one, and is not ours there.
images:
  - { name: lowtide/kubernetes, newName: registry.invalid/lowtide/kubernetes, newTag: 0.3.0 }
