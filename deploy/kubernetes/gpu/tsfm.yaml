apiVersion: apps/v1
kind: Deployment
metadata:
  name: lowtide-tsfm
spec:
  template:
    spec:
      tolerations:
        - { key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }
      containers:
        - name: lowtide
          env:
            - { name: LOWTIDE_COMPUTE__DEVICE, value: cuda }
            - { name: LOWTIDE_CHECKPOINTS__CHRONOS, value: amazon/chronos-2 }
          resources:
            requests: { cpu: "1", memory: 4Gi }
            limits: { cpu: "2", memory: 8Gi, nvidia.com/gpu: 1 }
