# Objects are named after the release, followed by "-nf-cluster" unless it holds that already.
fullnameOverride: ""
clusterDomain: cluster.local

# Build it from deploy/Dockerfile, and put it where your nodes can pull it.
image:
  repository: nf-cluster
  # Empty is the chart's appVersion.
  tag: ""
  # Such as sha256:…, to run exactly one build.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# How peers reach us, as scheme://host:port. Empty answers each peer with the name that it used,
# and gives the Service's DNS name when an NRF, an NWDAF or N5 is configured.
apiRoot: ""

# Let running pods reload the settings that are marked as reloadable, in place of a restart. A faulty
# value then fails no upgrade: the pods refuse it and serve on, but no new pod can start.
reloadInPlace: false

# The settings of docs/reference/settings.md, by section. Without reloadInPlace, any change restarts
# the pods.
config:
  server:
    # "::" on an IPv6 or dual-stack cluster.
    host: 0.0.0.0
    port: 7777
    # Serve on while the news of a pod's end reaches every node. The pods' grace period follows from
    # this and drain_timeout, so both must be plain numbers of seconds.
    shutdown_delay: 5
    drain_timeout: 10
    # A Service spreads connections, not requests: renewing them gives new replicas their share.
    max_connection_age: 300
  ops:
    port: 9777

worker:
  # Ignored under autoscaling.
  replicas: 2
  # A worker process uses at most one core.
  resources:
    requests: {cpu: 250m, memory: 192Mi}
    limits: {memory: 1Gi}
  autoscaling:
    enabled: false
    minReplicas: 2
    maxReplicas: 10
    # Percent of the CPU request.
    targetCPUUtilization: 70
    # Per pod; 0 for none. Needs a metrics adapter that serves nf_requests_per_second.
    targetRequestsPerSecond: 0
    behavior: {}
  podDisruptionBudget:
    enabled: true
    maxUnavailable: 1

notifier:
  # False runs a notifier inside each worker pod instead.
  enabled: true
  replicas: 2
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 512Mi}
  autoscaling:
    enabled: false
    minReplicas: 2
    maxReplicas: 4
    targetCPUUtilization: 70
    behavior: {}
  podDisruptionBudget:
    enabled: true
    maxUnavailable: 1

# With config.diameter.enabled, the replicas that P-CSCFs dial. Each has its own Diameter identity and
# its own Service, so that calls go on while one restarts. Helm's notes list them.
rx:
  # 0 leaves Diameter to the workers, which all share config.diameter.origin_host.
  replicas: 2
  # An identity is the pod's name, followed by this. Empty makes it the DNS name of the pod's Service.
  # Clusters that share peers each need their own.
  domain: ""
  # How long a pod serves on when it is to stop, so that the P-CSCFs have redialled the one before it.
  # Kamailio needs its Tc and a fifth of that, and a few seconds to spare.
  redialSeconds: 45
  resources:
    requests: {cpu: 250m, memory: 192Mi}
    limits: {memory: 1Gi}
  service:
    type: ClusterIP
    annotations: {}
    # Further fields of each spec. A LoadBalancer with externalTrafficPolicy: Local also gets
    # publishNotReadyAddresses, so that it keeps a pod for its redialSeconds. A P-CSCF can then also
    # dial a pod that does not reach Redis, which answers 3004.
    extraSpec: {}
    # For each replica in turn, its own annotations, extraSpec or nodePort.
    perReplica: []
  podDisruptionBudget:
    enabled: true
    maxUnavailable: 1

# HAProxy in front of the workers. A Service spreads connections, and a PCF keeps just one. The
# balancer spreads the requests on it, without which scaling out does little.
balancer:
  enabled: false
  # Run the balancers, but leave the Service on the workers. It is the first of two steps if they
  # may fail to start, or for a tool that cannot see whether they are ready, such as Argo CD.
  standby: false
  replicas: 2
  image:
    repository: haproxy
    tag: 3.2-alpine
    digest: ""
    pullPolicy: IfNotPresent
  threads: 2
  maxConnections: 4096
  resources:
    requests: {cpu: 250m, memory: 128Mi}
    limits: {memory: 1Gi}
  # How long your cluster's DNS may cache an answer. A rollout of the workers waits for that.
  dnsSeconds: 30
  # As address:port. Empty is the pod's own.
  nameserver: ""
  # The DNS name that the workers' certificate must hold. Empty is the one in apiRoot, or the Service's.
  verifyName: ""
  # Under mutual TLS, a Secret with the tls.crt and tls.key that it shows the workers. Empty shows
  # those of tls.existingSecret, which tls.clientCaKey must then accept. `helm test` shows the same,
  # even without the balancer.
  clientSecret: ""
  podAnnotations: {}
  podDisruptionBudget:
    enabled: true
    maxUnavailable: 1

# Runs `nf backup` on a schedule, into a volume that stays when the release is uninstalled.
backup:
  enabled: false
  schedule: "17 3 * * *"
  # How many backups are kept.
  keep: 7
  # Empty makes a claim. Many StorageClasses bind it only at the first backup, and until then
  # `helm --wait` does not return.
  existingClaim: ""
  size: 4Gi
  storageClass: ""
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}

service:
  # The Service's name, with which those of the others begin. Empty is the name of the other objects,
  # with the prefix "nf-" if that begins with a digit.
  name: ""
  type: ClusterIP
  port: 7777
  # For the types NodePort and LoadBalancer; 0 lets Kubernetes pick.
  nodePort: 0
  # The same for the workers' Diameter port, which the Service has if config.diameter.enabled is true.
  diameterNodePort: 0
  # Empty is kubernetes.io/h2c, or https under TLS. Some meshes want http2.
  appProtocol: ""
  annotations: {}
  # With the balancer, that port has a Service of its own. Empty gives it the annotations above.
  diameterAnnotations: {}
  # Further fields of its spec, such as ipFamilyPolicy or loadBalancerSourceRanges. With
  # externalTrafficPolicy: Local, the workers see a peer's own address.
  extraSpec: {}

redis:
  # Your own Redis, Sentinel or Cluster, without a password. Empty runs the bundled server.
  url: ""
  # A Secret with the credentials. For the bundled server, empty generates a password.
  existingSecret: ""
  # Its keys; an empty one is not used.
  passwordKey: password
  usernameKey: ""
  sentinelPasswordKey: ""
  # For a rediss URL.
  tls:
    existingSecret: ""
    caKey: ca.crt
    # Present the Secret's tls.crt and tls.key.
    mutual: false
  # One server with no replica: while it restarts, nothing is served.
  bundled:
    image:
      repository: redis
      tag: 7.4.11-alpine
      digest: ""
      pullPolicy: IfNotPresent
    # Keep it to half the memory limit, which leaves room to rewrite the log.
    maxmemory: 512mb
    appendfsync: everysec
    # Unless you give one, the memory request is the limit, so that a full node does not evict Redis.
    resources:
      requests: {cpu: 100m}
      limits: {memory: 1Gi}
    # Kubernetes refuses a change to these after the first install.
    persistence:
      enabled: true
      size: 4Gi
      # Empty is the cluster's default.
      storageClass: ""
    podAnnotations: {}
    nodeSelector: {}
    tolerations: []

tls:
  # A Secret with tls.crt and tls.key; turns TLS on.
  existingSecret: ""
  # Its key with the CAs that sign clients' certificates; turns mutual TLS on.
  clientCaKey: ""
  # Its key with the CAs to trust in outbound calls, in place of the system's.
  caKey: ""

oauth2:
  # A Secret with the NRF's public keys, as PEM or a JWKS; turns token checks on.
  existingSecret: ""
  key: public.pem

# With oauth2, `helm test` needs access tokens. It asks the NRF for those that it is not given.
# With neither source, it skips the steps that need one.
test:
  # A Secret whose key `tokens` has one on each line, for the BSF and for PFDs.
  tokenSecret: ""
  # Skip the steps for which no token is accepted, in place of failing.
  skipDenied: false

admin:
  # A Secret with the token for the console and the admin API, which the Service ending in
  # -worker-ops has. Without one they are off.
  existingSecret: ""
  key: token
  # Its key with a second token, which can only read.
  readKey: ""

networkPolicy:
  # The bundled Redis then takes connections from this release alone.
  enabled: true
  # NetworkPolicy peers that may reach a port; empty is anyone. For the APIs, remember an SCP, and
  # an NRF, NWDAF or PCF that calls back.
  sbiFrom: []
  # Every P-CSCF, and the PCFs that dial us.
  diameterFrom: []
  # Prometheus, and the users of the admin API.
  opsFrom: []
  # Egress rules, also for the backups and `helm test`. If there are any, all else but DNS and the
  # bundled Redis is refused. Remember your Redis, the NRF, the NWDAF, every subscriber and the PCFs.
  egress: []

# The first two are left out of a cluster without the Prometheus Operator. They often need a label
# that your Prometheus selects.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 15s
prometheusRule:
  enabled: false
  labels: {}
  # Where your staff can read docs/monitoring.md.
  runbookUrl: docs/monitoring.md
# A ConfigMap for Grafana's sidecar. One dashboard serves every release.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
  annotations: {}

# For every pod, the bundled Redis included. Where the platform assigns the ids, as OpenShift does,
# set the three of them to null.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
serviceAccountName: ""
priorityClassName: ""

# For workers, notifiers and Rx replicas, and but for the annotations also for balancers. The pod of
# `helm test` gets the labels too, so that your PCFs' network policies treat it as a worker.
podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
# One without a labelSelector counts the pods of its own component.
topologySpreadConstraints:
  - {topologyKey: kubernetes.io/hostname, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway}
  - {topologyKey: topology.kubernetes.io/zone, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway}
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
