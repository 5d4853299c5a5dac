apiVersion: apps/v1
kind: Deployment
metadata:
  name: lowtide-statistical
spec:
  selector:
    matchLabels: { app.kubernetes.io/component: statistical }
  template:
    metadata:
      labels: { app.kubernetes.io/component: statistical }
    spec:
      containers:
        - name: lowtide
          image: lowtide/statistical
          args: [serve, statistical]
          env:
            - name: LOWTIDE_COMPUTE__THREADS
              value: "2"
            - name: LOWTIDE_SECURITY__WRITE_TOKENS
              valueFrom: { secretKeyRef: { name: lowtide, key: service-token } }
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { cpu: "2", memory: 3Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: lowtide-statistical
spec:
  clusterIP: None # Headless, so that the gateway sees each replica and balances per call.
  selector: { app.kubernetes.io/component: statistical }
  ports:
    - { name: grpc, port: 50050, appProtocol: grpc }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: lowtide-statistical
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: lowtide-statistical }
  minReplicas: 2
  maxReplicas: 8
  metrics:
    - type: Resource
      resource: { name: cpu, target: { type: Utilization, averageUtilization: 70 } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: lowtide-statistical
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: statistical }
