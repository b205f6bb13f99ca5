# The agent asks only for pull secrets, but RBAC cannot narrow by type: this lets its account read
# every Secret in the cluster. To do without it, set `pull_secrets = false`.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lanebus-agent-pull-secrets
rules:
  - apiGroups: [""]
    resources: [secrets, serviceaccounts]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lanebus-agent-pull-secrets
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: lanebus-agent-pull-secrets }
subjects:
  - { kind: ServiceAccount, name: lanebus-agent, namespace: lanebus }
