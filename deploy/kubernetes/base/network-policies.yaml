# A pod that any policy selects takes only the traffic that one of them allows.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: lowtide-from-gateway
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: lowtide }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/component: gateway }
      ports: [{ port: 50050 }]
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports: [{ port: 9090 }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: lowtide-to-gateway
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/component: gateway }
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector: {}
      ports: [{ port: 50050 }, { port: 8050 }]
