# The chart narrows each job="nf" to its own release. Gauges that describe the store come from
# every replica, so they are taken with max.
groups:
  - name: nf-requests
    rules:
      - alert: NfNoWorkers
        expr: absent(nf_workers{job="nf"}) or max by (namespace, job) (nf_workers{job="nf"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker is serving, or none can be scraped.
          runbook_url: docs/monitoring.md#nfnoworkers
      - alert: NfReplicaDown
        expr: up{job="nf"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          runbook_url: docs/monitoring.md#nfreplicadown
      - alert: NfWorkersCrashing
        expr: increase(nf_worker_restarts_total{job="nf"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: Worker processes of {{ $labels.instance }} keep exiting.
          runbook_url: docs/monitoring.md#nfworkerscrashing
      - alert: NfHighErrorRatio
        expr: |
          sum by (namespace, job, service) (rate(nf_requests_total{job="nf", status=~"5.."}[5m]))
            / sum by (namespace, job, service) (rate(nf_requests_total{job="nf"}[5m]))
            > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of {{ $labels.service }} requests fail."
          runbook_url: docs/monitoring.md#nfhigherrorratio
      - alert: NfSlowDiscovery
        expr: |
          histogram_quantile(0.99, sum by (namespace, job, le) (
            rate(nf_request_duration_seconds_bucket{job="nf", operation="discover"}[5m])
          )) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One discovery in a hundred takes over {{ $value | humanizeDuration }}.
          runbook_url: docs/monitoring.md#nfslowdiscovery
      - alert: NfAmbiguousBindings
        expr: |
          sum by (namespace, job) (rate(nf_bsf_discoveries_total{job="nf", outcome="ambiguous"}[5m]))
            / sum by (namespace, job) (rate(nf_bsf_discoveries_total{job="nf"}[5m]))
            > 0.001
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of discoveries match several bindings."
          runbook_url: docs/monitoring.md#nfambiguousbindings

  - name: nf-store
    rules:
      - alert: NfRedisDown
        expr: count by (namespace, job) (nf_redis_up{job="nf"} == 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Redis is out of reach for {{ $value }} of the replicas.
          runbook_url: docs/monitoring.md#nfredisdown
      - alert: NfRedisShardDown
        expr: max by (namespace, job) (nf_redis_primaries_down{job="nf"} * nf_redis_up{job="nf"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} of the cluster's shards cannot be reached."
          runbook_url: docs/monitoring.md#nfredissharddown
      - alert: NfHeldWritesDropped
        expr: sum by (namespace, job) (increase(nf_redis_held_outcomes_total{job="nf", outcome="dropped"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Writes that were waiting for Redis have been given up.
          runbook_url: docs/monitoring.md#nfheldwritesdropped
      - alert: NfRedisEmptied
        expr: max by (namespace, job) (nf_redis_emptied_timestamp_seconds{job="nf"}) > 0
        labels: {severity: critical}
        annotations:
          summary: Redis, or one of its shards, has lost all its data.
          runbook_url: docs/monitoring.md#nfredisemptied
      - alert: NfRedisNearlyFull
        expr: max by (namespace, job) (nf_redis_memory_fill_ratio{job="nf"}) > 0.85
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A Redis primary is at {{ $value | humanizePercentage }} of its maxmemory.
          runbook_url: docs/monitoring.md#nfredisnearlyfull
      - alert: NfRedisFull
        expr: sum by (namespace, job) (rate(nf_redis_errors_total{job="nf", kind="full"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Redis is full and refuses writes.
          runbook_url: docs/monitoring.md#nfredisfull
      - alert: NfBdtOverbooked
        expr: max by (namespace, job, area) (nf_bdt_booked_peak_ratio{job="nf"}) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Area {{ $labels.area }} has more background traffic booked than it can carry.
          runbook_url: docs/monitoring.md#nfbdtoverbooked

  - name: nf-peers
    rules:
      - alert: NfNotificationBacklog
        expr: max by (namespace, job, service) (nf_notifier_oldest_age_seconds{job="nf"}) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A {{ $labels.service }} notification has waited {{ $value | humanizeDuration }}.
          runbook_url: docs/monitoring.md#nfnotificationbacklog
      - alert: NfSubscriptionDropped
        expr: sum by (namespace, job, service) (rate(nf_notifier_dropped_total{job="nf"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A {{ $labels.service }} subscription was dropped after failing for too long.
          runbook_url: docs/monitoring.md#nfsubscriptiondropped
      - alert: NfNrfRegistrationLost
        expr: max by (namespace, job, nf_type) (nf_nrf_registered{job="nf"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The NRF does not hold our {{ $labels.nf_type }} profile.
          runbook_url: docs/monitoring.md#nfnrfregistrationlost
      - alert: NfCertificateExpiring
        expr: |
          min by (namespace, job, role) (nf_tls_certificate_expiry_timestamp_seconds{job="nf"})
            - time() < 7 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.role }} certificate has less than a week left.
          runbook_url: docs/monitoring.md#nfcertificateexpiring
  - name: nf-diameter
    rules:
      - alert: NfDiameterPcfDown
        expr: max by (namespace, job) (nf_rx_pcfs_down{job="nf"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No process has a Diameter connection to {{ $value }} of the PCFs.
          runbook_url: docs/monitoring.md#nfdiameterpcfdown
      - alert: NfRxFailing
        expr: |
          sum by (namespace, job) (
            rate(nf_diameter_requests_total{job="nf", command=~"AAR|STR", result=~"3002|3004"}[5m])
          )
            / sum by (namespace, job) (rate(nf_diameter_requests_total{job="nf", command=~"AAR|STR"}[5m]))
            > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of Rx requests do not reach a PCF."
          runbook_url: docs/monitoring.md#nfrxfailing
      - alert: NfRxPeerDown
        expr: max by (namespace, job, role, peer) (nf_rx_peer_up{job="nf"}) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} ({{ $labels.role }}) cannot be reached, or does not answer."
          runbook_url: docs/monitoring.md#nfrxpeerdown
      - alert: NfRxEndsOwed
        expr: max by (namespace, job, role, peer) (nf_rx_owed_oldest_age_seconds{job="nf"}) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} has been owed a session's end for {{ $value | humanizeDuration }}."
          runbook_url: docs/monitoring.md#nfrxendsowed

  # These follow the findings of `nf status` that no alert above reports.
  - name: nf-health
    rules:
      - alert: NfRequestsNotServed
        expr: |
          max by (namespace, job) (
            nf_health_findings{job="nf", kind=~"requests_fail|requests_refused", severity="critical"}
          ) > 0
        # A finding outlasts a short burst by a minute if no request follows.
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Most calls or registrations are refused, or most requests of an operation fail.
          runbook_url: docs/monitoring.md#nfrequestsnotserved
      - alert: NfRequestsGoBadly
        expr: |
          max by (namespace, job, kind) (
            nf_health_findings{job="nf", kind=~"requests_fail|requests_refused|discoveries_miss", severity="warning"}
          ) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Requests keep going badly: {{ $labels.kind }}."
          runbook_url: docs/monitoring.md#nfrequestsgobadly
      - alert: NfRedisRefusesWrites
        expr: |
          max by (namespace, job) (
            nf_health_findings{job="nf", kind=~"store_refuses_writes|store_unfit"}
          ) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Redis answers, but takes no writes.
          runbook_url: docs/monitoring.md#nfredisrefuseswrites
      - alert: NfRxPeerLost
        expr: |
          max by (namespace, job) (
            nf_health_findings{job="nf", kind="peer_down", severity="critical"}
          ) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A P-CSCF or a PCF is down that has calls, or is the only one.
          runbook_url: docs/monitoring.md#nfrxpeerlost
      - alert: NfReplicaLost
        expr: |
          max by (namespace, job) (
            nf_health_findings{job="nf", kind="replica_lost"}
          ) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of the replicas and notifiers died, and none has taken their place."
          runbook_url: docs/monitoring.md#nfreplicalost
      - alert: NfNeedsAttention
        expr: |
          max by (namespace, job, kind) (
            nf_health_findings{job="nf", kind=~"store_setup|no_notifier|replicas_disagree|restart_pending"}
          ) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "nf status has a warning: {{ $labels.kind }}."
          runbook_url: docs/monitoring.md#nfneedsattention
      - alert: NfReloadFailed
        expr: max by (namespace, job, instance) (nf_settings_reload_failed{job="nf"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused its settings file."
          runbook_url: docs/monitoring.md#nfreloadfailed
      - alert: NfHistoryIncomplete
        # The part "failures" has the misses, of which it keeps only a sample in a busy core.
        expr: |
          sum by (namespace, job, part) (
            increase(nf_history_unwritten_total{job="nf", part!="failures"}[15m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: "Events never reached the history: {{ $labels.part }}."
          runbook_url: docs/monitoring.md#nfhistoryincomplete
      - alert: NfRequestsWaiting
        expr: |
          max by (namespace, job, instance) (
            nf_requests_waiting{job="nf"} + nf_diameter_requests_waiting{job="nf"}
          ) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Requests keep waiting for their turn at {{ $labels.instance }}.
          runbook_url: docs/monitoring.md#nfrequestswaiting
      - alert: NfPortFull
        expr: |
          sum by (namespace, job, instance, port) (
            increase(nf_port_full_total{job="nf", outcome!="made_room"}[5m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.port }} port of {{ $labels.instance }} has had no room for new connections.
          runbook_url: docs/monitoring.md#nfportfull
