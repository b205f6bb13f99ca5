# Lets the agent keep its CA and its certificate in Secrets.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: lanebus-agent-certificates
  namespace: lanebus
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [lanebus-agent-ca, lanebus-agent-tls]
    verbs: [get, update]
  # RBAC cannot narrow `create` by name, so keep other workloads out of this namespace.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: lanebus-agent-certificates
  namespace: lanebus
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: lanebus-agent-certificates }
subjects:
  - { kind: ServiceAccount, name: lanebus-agent, namespace: lanebus }
