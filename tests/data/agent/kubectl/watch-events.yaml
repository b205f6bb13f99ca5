object:
  apiVersion: v1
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
type: ADDED
---
object:
  apiVersion: v1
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
type: ADDED
---
object:
  apiVersion: v1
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
type: ADDED
---
object:
  apiVersion: v1
  kind: Namespace
  metadata:
    creationTimestamp: "2026-03-01T09:00:00Z"
    labels:
      kubernetes.io/metadata.name: mail
      stage: live
    name: mail
    resourceVersion: "6"
    uid: uid-mail
  spec:
    finalizers:
    - kubernetes
  status:
    phase: Active
type: ADDED
---
object:
  apiVersion: v1
  kind: Namespace
  metadata:
    creationTimestamp: null
    resourceVersion: "7"
  spec: {}
  status: {}
type: BOOKMARK
---
object:
  apiVersion: v1
  kind: Namespace
  metadata:
    creationTimestamp: "2026-03-01T09:00:00Z"
    deletionTimestamp: "2026-03-02T09:00:00Z"
    labels:
      kubernetes.io/metadata.name: blog
      stage: dev
    name: blog
    resourceVersion: "8"
    uid: uid-blog
  spec:
    finalizers:
    - kubernetes
  status:
    phase: Terminating
type: MODIFIED
---
object:
  apiVersion: v1
  kind: Namespace
  metadata:
    creationTimestamp: "2026-03-01T09:00:00Z"
    deletionTimestamp: "2026-03-02T09:00:00Z"
    labels:
      kubernetes.io/metadata.name: blog
      stage: dev
    name: blog
    resourceVersion: "9"
    uid: uid-blog
  spec:
    finalizers:
    - kubernetes
  status:
    phase: Terminating
type: DELETED
---
object:
  apiVersion: v1
  code: 410
  kind: Status
  message: 'too old resource version: 5 (9)'
  metadata: {}
  reason: Expired
  status: Failure
type: ERROR
