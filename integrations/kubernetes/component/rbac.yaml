apiVersion: v1
kind: ServiceAccount
metadata:
  name: lowtide-jobs
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lowtide-jobs
rules:
  - { apiGroups: [batch], resources: [jobs], verbs: [list, watch, patch] }
  - { apiGroups: [""], resources: [events], verbs: [create] }
  - { apiGroups: [""], resources: [nodes], verbs: [list] } # For their region.
  - { apiGroups: [""], resources: [namespaces], resourceNames: [kube-system], verbs: [get] } # Its uid names the cluster.
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lowtide-jobs
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: lowtide-jobs }
subjects:
  - { kind: ServiceAccount, name: lowtide-jobs, namespace: default }
