apiVersion: apps/v1
kind: Deployment
metadata:
  name: lowtide-gateway
spec:
  selector:
    matchLabels: { app.kubernetes.io/component: gateway }
  template:
    metadata:
      labels: { app.kubernetes.io/component: gateway }
    spec:
      containers:
        - name: lowtide
          image: lowtide/gateway
          args: [serve, gateway]
          envFrom:
            - secretRef: { name: lowtide-providers, optional: true }
          env:
            - name: LOWTIDE_DB
              valueFrom: { secretKeyRef: { name: lowtide, key: database-url } }
            - name: LOWTIDE_SECURITY__WRITE_TOKENS
              valueFrom: { secretKeyRef: { name: lowtide, key: write-tokens } }
            - name: LOWTIDE_SECURITY__READ_TOKENS
              valueFrom: { secretKeyRef: { name: lowtide, key: read-tokens, optional: true } }
            - name: LOWTIDE_SECURITY__TOKEN
              valueFrom: { secretKeyRef: { name: lowtide, key: service-token } }
          resources:
            requests: { cpu: "500m", memory: 512Mi }
            limits: { cpu: "1", memory: 3Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: lowtide-gateway
spec:
  selector: { app.kubernetes.io/component: gateway }
  ports:
    - { name: grpc, port: 50050, appProtocol: grpc }
    - { name: http, port: 80, targetPort: 8050 }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: lowtide-gateway
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: lowtide-gateway }
  minReplicas: 2
  maxReplicas: 6
  metrics:
    - type: Resource
      resource: { name: cpu, target: { type: Utilization, averageUtilization: 70 } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: lowtide-gateway
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: gateway }
