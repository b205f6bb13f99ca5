# The objects of objects.json, as a person would write them. The password is made up.
apiVersion: v1
kind: Secret
metadata:
  name: regcred
  namespace: shop
type: kubernetes.io/dockerconfigjson
stringData:
  .dockerconfigjson: |
    {"auths": {"reg.acme.test": {"username": "bob", "password": "s3cr3t-pw"}}}
---
apiVersion: v1
kind: Secret
metadata: {name: legacy, namespace: shop}
type: kubernetes.io/dockercfg
stringData:
  .dockercfg: '{"reg.acme.test/shop": {"username": "zoë", "password": "s3cr3t-pw"}}'
---
apiVersion: v1
kind: Secret
metadata: {name: regcred, namespace: blog}
type: kubernetes.io/dockerconfigjson
stringData:
  .dockerconfigjson: '{"auths": {"reg.acme.test": {"username": "eve", "password": "s3cr3t-pw"}}}'
---
# Nothing here.
---
apiVersion: v1
kind: List
items:
  - apiVersion: v1
    kind: ServiceAccount
    metadata: &default
      name: default
      namespace: shop
    imagePullSecrets:
      - &regcred {name: regcred}
  - apiVersion: v1
    kind: ServiceAccount
    metadata:
      <<: *default
      name: builder
    imagePullSecrets:
      - *regcred
      - name: legacy
