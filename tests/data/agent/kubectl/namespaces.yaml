apiVersion: v1
items:
- apiVersion: v1
  kind: Namespace
  metadata:
    creationTimestamp: "2026-03-01T09:00:00Z"
    labels:
      kubernetes.io/metadata.name: blog
      stage: dev
    name: blog
    resourceVersion: "1"
    uid: uid-blog
  spec:
    finalizers:
    - kubernetes
  status:
    phase: Active
- apiVersion: v1
  kind: Namespace
  metadata:
    creationTimestamp: "2026-03-01T09:00:00Z"
    labels:
      kubernetes.io/metadata.name: ledger
    name: ledger
    resourceVersion: "2"
    uid: uid-ledger
  spec:
    finalizers:
    - kubernetes
  status:
    phase: Active
- apiVersion: v1
  kind: Namespace
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"v1","kind":"Namespace","metadata":{"name":"shop"}}
      long: a few words that go on a few words that go on a few words that go on a
        few words that go on a few words that go on a few words that go on and end
      note: "first\n---\n{ second <&> é \L \e"
    creationTimestamp: "2026-03-01T09:00:00Z"
    labels:
      date: "2026-03-01"
      empty: ""
      exp: "1e3"
      frozen: "no"
      kubernetes.io/metadata.name: shop
      octal: "007"
      stage: live
      tilde: "null"
      version: "1.10"
      "yes": "y"
    name: shop
    resourceVersion: "3"
    uid: uid-shop
  spec:
    finalizers:
    - kubernetes
  status:
    phase: Active
kind: List
metadata:
  resourceVersion: ""
