apiVersion: v1
kind: Service
metadata:
  name: lowtide-jobs
spec:
  selector: { app.kubernetes.io/name: lowtide-jobs }
  ports:
    - { name: https, port: 443, targetPort: webhook }
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: lowtide-jobs
webhooks:
  - name: jobs.lowtide.invalid
    admissionReviewVersions: [v1]
    clientConfig:
      service: { name: lowtide-jobs, namespace: default }
      caBundle: ""
    objectSelector:
      matchLabels: { lowtide/wait: "true" }
    rules:
      - { apiGroups: [batch], apiVersions: [v1], resources: [jobs], operations: [CREATE] }
    failurePolicy: Ignore # Without the hook, a Job starts at once.
    sideEffects: None
    timeoutSeconds: 3
