# A starting point for production. Copy it, change the names, and create the Secrets first.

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

apiRoot: https://bsf.5gc.example.org:7777

config:
  redis:
    # Acknowledge a write only once a replica has it. Run two, so that one may be away, and give the
    # servers the settings in docs/resilience.md. To replace a primary, use `nf store switchover`:
    # SENTINEL FAILOVER can lose acknowledged writes.
    wait_replicas: 1
  nrf:
    uri: https://nrf.5gc.example.org:7777
    plmns: ["999-70"]
  notifier:
    allow: ["*.5gc.example.org"]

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

serviceMonitor:
  enabled: true
prometheusRule:
  enabled: true
dashboard:
  enabled: true
