# lanebus-agent in the namespace `lanebus`, with access to namespaces only. ../kubernetes.md has the steps.
apiVersion: v1
kind: Namespace
metadata:
  name: lanebus
  labels:
    pod-security.kubernetes.io/enforce: restricted
    pod-security.kubernetes.io/warn: restricted
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: lanebus-agent
  namespace: lanebus
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lanebus-agent-namespaces
rules:
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lanebus-agent-namespaces
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: lanebus-agent-namespaces }
subjects:
  - { kind: ServiceAccount, name: lanebus-agent, namespace: lanebus }
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: lanebus-agent
  namespace: lanebus
data:
  agent.toml: |
    cluster.name = "prod"
    log.format = "json"

    [http]
    listen = "0.0.0.0:9464"
    token_file = "../http/token"

    [kubernetes]
    pull_secrets = true               # needs pull-secrets.yaml

    [scopes.live]
    namespaceLabelSelectors = [{ requirements = [{ key = "stage", op = "IN", values = ["live"] }] }]

    # These two tables need certificates.yaml.
    [ca]
    secret = "lanebus/lanebus-agent-ca"

    [certificates.server]
    names = ["lanebus-agent.lanebus.svc"]
    secret = "lanebus/lanebus-agent-tls"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: lanebus-agent
  namespace: lanebus
spec:
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/name: lanebus-agent }
  template:
    metadata:
      labels: { app.kubernetes.io/name: lanebus-agent }
    spec:
      serviceAccountName: lanebus-agent
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: agent
          image: lanebus-agent:0.1.0  # build it with the Dockerfile, and put your registry in front
          args: [run, --config, /etc/lanebus/config/agent.toml]
          ports:
            - { name: http, containerPort: 9464 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: { cpu: 50m, memory: 128Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/lanebus/config, readOnly: true }
            - { name: http, mountPath: /etc/lanebus/http, readOnly: true }
      volumes:
        - { name: config, configMap: { name: lanebus-agent } }
        - { name: http, secret: { secretName: lanebus-agent-http } }
---
apiVersion: v1
kind: Service
metadata:
  name: lanebus-agent
  namespace: lanebus
spec:
  selector: { app.kubernetes.io/name: lanebus-agent }
  ports:
    - { name: http, port: 9464, targetPort: http }
