apiVersion: v1
data:
  .dockerconfigjson: eyJhdXRocyI6eyJyZWcuYWNtZS50ZXN0Ijp7InVzZXJuYW1lIjoiYm9iIiwicGFzc3dvcmQiOiJzM2NyM3QtcHciLCJhdXRoIjoiWW05aU9uTXpZM0l6ZEMxd2R3PT0ifX19
kind: Secret
metadata:
  creationTimestamp: null
  name: regcred
  namespace: shop
type: kubernetes.io/dockerconfigjson
