# A starting point for production. Copy it, change the names, and first create the Secrets and the
# claim for the backups.

image:
  repository: registry.example.org/nf-cluster

redis:
  # For a Cluster: rediss+cluster://redis-0.redis.data:6379,redis-1.redis.data:6379
  url: rediss+sentinel://sentinel-0.sentinel.data:26379,sentinel-1.sentinel.data:26379,sentinel-2.sentinel.data:26379/nf
  existingSecret: nf-redis
  sentinelPasswordKey: sentinel-password
  tls:
    existingSecret: nf-redis-ca

tls:
  existingSecret: nf-tls
  clientCaKey: ca.crt
  caKey: ca.crt
oauth2:
  existingSecret: nf-oauth2
admin:
  existingSecret: nf-admin

# We advertise the Service's DNS name, which the certificate in nf-tls must hold. For peers outside
# the cluster, set service.type to LoadBalancer, and apiRoot to a name that leads there.

balancer:
  enabled: true
backup:
  enabled: true
  existingClaim: nf-backups

config:
  redis:
    # Acknowledge a write only once a replica has it. Run two, so that one may be away, and give the
    # servers the settings in docs/guides/redis.md. To replace a primary, use `nf store switchover`:
    # SENTINEL FAILOVER can lose acknowledged writes.
    wait_replicas: 1
  nrf:
    uri: https://nrf.core.svc.cluster.local:7777
    plmns: ["999-70"]
  notifier:
    # Where subscribers may be: the cluster's Services, and your pod network.
    allow: ["*.svc.cluster.local", "10.0.0.0/8"]

worker:
  resources:
    requests: {cpu: 1, memory: 512Mi}
  autoscaling:
    enabled: true
    minReplicas: 3
    maxReplicas: 12

networkPolicy:
  sbiFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: core}
  opsFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}

# Without the Prometheus Operator, the first two are left out, and Helm's notes say so.
serviceMonitor:
  enabled: true
prometheusRule:
  enabled: true
dashboard:
  enabled: true
