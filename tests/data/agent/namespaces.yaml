apiVersion: v1
items:
- apiVersion: v1
  kind: Namespace
  metadata:
    creationTimestamp: '2026-03-01T09:00:00Z'
    labels:
      kubernetes.io/metadata.name: blog
      stage: dev
    name: blog
    resourceVersion: '412'
    uid: uid-blog
  spec:
    finalizers:
    - kubernetes
  status:
    phase: Active
- apiVersion: v1
  kind: Namespace
  metadata:
    creationTimestamp: '2026-03-01T09:00:00Z'
    labels:
      kubernetes.io/metadata.name: ledger
    name: ledger
    resourceVersion: '412'
    uid: uid-ledger
  spec:
    finalizers:
    - kubernetes
  status:
    phase: Active
- apiVersion: v1
  kind: Namespace
  metadata:
    creationTimestamp: '2026-03-01T09:00:00Z'
    labels:
      kubernetes.io/metadata.name: shop
      stage: live
    name: shop
    resourceVersion: '412'
    uid: uid-shop
  spec:
    finalizers:
    - kubernetes
  status:
    phase: Active
kind: List
metadata:
  resourceVersion: ''
