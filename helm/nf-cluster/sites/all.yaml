# Three sites, each with its own Kubernetes cluster and release, on one Redis with Sentinels.
# docs/guides/redis.md sets up Redis. Copy these files, change the names and addresses, create the
# Secret nf-redis at each site, and give each release this file and its own:
#
#   helm install nf-cluster helm/nf-cluster -n core -f sites/all.yaml -f sites/a.yaml

image:
  repository: registry.example.org/nf-cluster

redis:
  # Every pod must reach all three Sentinels, and the servers at the addresses that those give.
  url: redis+sentinel://10.1.0.6:26379,10.2.0.6:26379,10.3.0.6:26379/nf
  existingSecret: nf-redis

# A change of the PCFs then restarts no pod.
reloadInPlace: true

config:
  redis:
    # Acknowledge a write only once a second site has it.
    wait_replicas: 1
  diameter:
    enabled: true
    origin_realm: 5gc.example.org
    allow: ["10.1.0.0/16", "10.2.0.0/16", "10.3.0.0/16"]
    # Every site lists the PCFs of all sites, and each PCF accepts the identities of all sites.
    pcfs:
      pcf.a.5gc.example.org: 10.1.0.11:3868
      pcf.b.5gc.example.org: 10.2.0.11:3868
      pcf.c.5gc.example.org: 10.3.0.11:3868

# The PCFs and P-CSCFs are outside the clusters, and use their own site's addresses.
service:
  type: LoadBalancer
  extraSpec: {externalTrafficPolicy: Local}
rx:
  service:
    type: LoadBalancer
    # So that config.diameter.allow sees a peer's own address.
    extraSpec: {externalTrafficPolicy: Local}

networkPolicy:
  sbiFrom: &sites
    - ipBlock: {cidr: 10.1.0.0/16}
    - ipBlock: {cidr: 10.2.0.0/16}
    - ipBlock: {cidr: 10.3.0.0/16}
  diameterFrom: *sites
