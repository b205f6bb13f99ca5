apiVersion: v1
items:
- apiVersion: v1
  data:
    .dockerconfigjson: eyJhdXRocyI6IHsicmVnLmFjbWUudGVzdCI6IHsidXNlcm5hbWUiOiAiYm9iIiwgInBhc3N3b3JkIjogInMzY3IzdC1wdyJ9fX0=
  kind: Secret
  metadata:
    creationTimestamp: "2026-03-01T09:00:00Z"
    name: regcred
    namespace: shop
    resourceVersion: "4"
    uid: uid-regcred
  type: kubernetes.io/dockerconfigjson
- apiVersion: v1
  imagePullSecrets:
  - name: regcred
  kind: ServiceAccount
  metadata:
    creationTimestamp: "2026-03-01T09:00:00Z"
    name: default
    namespace: shop
    resourceVersion: "5"
    uid: uid-default
kind: List
metadata:
  resourceVersion: ""
