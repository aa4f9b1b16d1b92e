# Two workers, a notifier, Redis, Prometheus and Grafana. From the top of a clone:
#   export NF_OPS__ADMIN_TOKEN=$(openssl rand -hex 16)
#   docker compose -f deploy/compose.yaml up --build -d
#   docker compose -f deploy/compose.yaml exec worker nf status
#
#   127.0.0.1:7777  The APIs. To publish them elsewhere, set NF_PUBLISH=192.0.2.7:7777.
#   127.0.0.1:9777  The console. Sign in with the token from above.
#   127.0.0.1:3000  Grafana with the dashboard. It is read-only, and needs no login.
#   127.0.0.1:9090  Prometheus, with the alerts.
#
# The settings are in deploy/nf.toml, or in the file whose absolute path is in NF_SETTINGS. User
# 10001 must be able to read it. A reloadable setting needs no restart if your editor writes the
# file in place. After any other change:
#   docker compose -f deploy/compose.yaml restart worker notifier
#
# The data is in the volume nf-cluster_redis.
name: nf-cluster

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-nf: &nf
  <<: *confined
  build: {context: .., dockerfile: deploy/Dockerfile}
  environment:
    NF_CONFIG: /etc/nf/nf.toml
    NF_REDIS__URL: redis://redis:6379
    # These outrank the file, since the ports below and Prometheus rely on them.
    NF_SERVER__PORT: "7777"
    NF_OPS__HOST: 0.0.0.0
    NF_OPS__PORT: "9777"
    # The console's token, if your shell has this variable.
    NF_OPS__ADMIN_TOKEN:
  volumes:
    - type: bind
      source: ${NF_SETTINGS:-./nf.toml}
      target: /etc/nf/nf.toml
      read_only: true
  read_only: true
  tmpfs: [/tmp]
  networks: [default, store]
  depends_on: [redis]
  stop_grace_period: 45s

services:
  worker:
    <<: *nf
    command: [serve, --workers, "2", --no-notifier]
    ports: ["${NF_PUBLISH:-127.0.0.1:7777}:7777", "127.0.0.1:9777:9777"]

  notifier:
    <<: *nf
    command: [notifier]

  redis:
    <<: *confined
    image: redis:7.4.11-alpine
    user: redis
    command: >
      redis-server --dir /data --save "" --appendonly yes
      --maxmemory 1gb --maxmemory-policy noeviction --hash-max-listpack-value 1024
    read_only: true
    volumes: ["redis:/data"]
    networks: [store]

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../helm/nf-cluster/monitoring/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus

  grafana:
    <<: *confined
    image: grafana/grafana:12.3.1
    ports: ["127.0.0.1:3000:3000"]
    # Anyone may look, and there is no account with a known password.
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/nf-cluster.json
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/nf.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/nf.yaml:ro
      - ../helm/nf-cluster/monitoring/dashboard.json:/etc/grafana/dashboards/nf-cluster.json:ro

networks:
  # Redis has no password here: only nf is on this network.
  store: {internal: true}

volumes:
  redis:
  prometheus:
