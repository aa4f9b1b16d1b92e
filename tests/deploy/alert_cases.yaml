# For promtool test rules. A check without exp_alerts expects silence.
# test_alerts.py makes the rule file: the shipped one, without the alerts' descriptions.
rule_files: [rules.yaml]

tests:
  - name: the last worker goes, and only a notifier is left
    interval: 1m
    input_series:
      - series: nf_workers{job="nf", instance="a"}
        values: 1x5 0x10
      - series: nf_workers{job="nf", instance="notifier"}
        values: 0x15
    alert_rule_test:
      - {alertname: NfNoWorkers, eval_time: 7m}
      - alertname: NfNoWorkers
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: nf, severity: critical}
            exp_annotations:
              summary: No worker is serving, or none can be scraped.
              runbook_url: docs/monitoring.md#nfnoworkers

  - name: the only replica cannot be scraped
    interval: 1m
    input_series:
      - series: up{job="nf", instance="a"}
        values: 1x5 0x15
      - series: nf_workers{job="nf", instance="a"}
        values: 1x5 stale
      - series: up{job="other", instance="b"}
        values: 0x20
    alert_rule_test:
      - {alertname: NfNoWorkers, eval_time: 5m}
      - alertname: NfNoWorkers
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: nf, severity: critical}
            exp_annotations:
              summary: No worker is serving, or none can be scraped.
              runbook_url: docs/monitoring.md#nfnoworkers
      - {alertname: NfReplicaDown, eval_time: 10m}
      - alertname: NfReplicaDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: nf, instance: a, severity: warning}
            exp_annotations:
              summary: a cannot be scraped.
              runbook_url: docs/monitoring.md#nfreplicadown

  - name: one restart is no alarm, but several are
    interval: 1m
    input_series:
      - series: nf_worker_restarts_total{job="nf", instance="a"}
        values: 0x5 1x14 2+1x5
    alert_rule_test:
      - {alertname: NfWorkersCrashing, eval_time: 19m}
      - alertname: NfWorkersCrashing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: nf, instance: a, severity: warning}
            exp_annotations:
              summary: Worker processes of a keep exiting.
              runbook_url: docs/monitoring.md#nfworkerscrashing

  - name: server errors count by service, and client errors do not
    interval: 1m
    input_series:
      - series: nf_requests_total{job="nf", instance="a", service="bsf", status="200"}
        values: 0+950x20
      - series: nf_requests_total{job="nf", instance="b", service="bsf", status="503"}
        values: 0+50x20
      - series: nf_requests_total{job="nf", instance="a", service="pfd", status="404"}
        values: 0+995x20
      - series: nf_requests_total{job="nf", instance="a", service="pfd", status="503"}
        values: 0+5x20
    alert_rule_test:
      - {alertname: NfHighErrorRatio, eval_time: 5m}
      - alertname: NfHighErrorRatio
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: nf, service: bsf, severity: critical}
            exp_annotations:
              summary: 5% of bsf requests fail.
              runbook_url: docs/monitoring.md#nfhigherrorratio

  - name: discovery turns slow
    interval: 1m
    input_series:
      - series: nf_request_duration_seconds_bucket{job="nf", instance="a", operation="discover", le="0.05"}
        values: 0+100x15 1500x25
      - series: nf_request_duration_seconds_bucket{job="nf", instance="a", operation="discover", le="0.25"}
        values: 0+100x40
      - series: nf_request_duration_seconds_bucket{job="nf", instance="a", operation="discover", le="+Inf"}
        values: 0+100x40
      - series: nf_request_duration_seconds_bucket{job="nf", instance="a", operation="create_policy", le="+Inf"}
        values: 0+100x40
    alert_rule_test:
      - {alertname: NfSlowDiscovery, eval_time: 25m}
      - alertname: NfSlowDiscovery
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: nf, severity: warning}
            exp_annotations:
              summary: One discovery in a hundred takes over 248ms.
              runbook_url: docs/monitoring.md#nfslowdiscovery

  - name: discoveries turn ambiguous
    interval: 1m
    input_series:
      - series: nf_bsf_discoveries_total{job="nf", instance="a", outcome="hit"}
        values: 0+980x40
      - series: nf_bsf_discoveries_total{job="nf", instance="a", outcome="ambiguous"}
        values: 0x15 20+20x24
    alert_rule_test:
      - {alertname: NfAmbiguousBindings, eval_time: 25m}
      - alertname: NfAmbiguousBindings
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: nf, severity: warning}
            exp_annotations:
              summary: 2% of discoveries match several bindings.
              runbook_url: docs/monitoring.md#nfambiguousbindings

  - name: a blip is no alarm, and an outage is one alarm
    interval: 1m
    input_series:
      - series: nf_redis_up{job="nf", instance="a"}
        values: 1 0 1 1 1 0x5
      - series: nf_redis_up{job="nf", instance="b"}
        values: 1 0 1 1 1 0x5
    alert_rule_test:
      - {alertname: NfRedisDown, eval_time: 1m}
      - {alertname: NfRedisDown, eval_time: 2m}
      - alertname: NfRedisDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: nf, severity: critical}
            exp_annotations:
              summary: Redis is out of reach for 2 of the replicas.
              runbook_url: docs/monitoring.md#nfredisdown

  - name: a shard is lost, which is not said again when all of Redis is
    interval: 1m
    input_series:
      - series: nf_redis_primaries_down{job="nf", instance="a"}
        values: 0x3 1x3 3x3
      - series: nf_redis_up{job="nf", instance="a"}
        values: 1x7 0x3
    alert_rule_test:
      - {alertname: NfRedisShardDown, eval_time: 4m}
      - alertname: NfRedisShardDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: nf, severity: critical}
            exp_annotations:
              summary: 1 of the cluster's shards cannot be reached.
              runbook_url: docs/monitoring.md#nfredissharddown
      - {alertname: NfRedisShardDown, eval_time: 10m}

  - name: held writes are made, and later some are dropped
    interval: 1m
    input_series:
      - series: nf_redis_held_outcomes_total{job="nf", instance="a", outcome="made"}
        values: 0+50x20
      - series: nf_redis_held_outcomes_total{job="nf", instance="a", outcome="dropped"}
        values: 0x3 7x16
    alert_rule_test:
      - {alertname: NfHeldWritesDropped, eval_time: 3m}
      - alertname: NfHeldWritesDropped
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: nf, severity: critical}
            exp_annotations:
              summary: Writes that were waiting for Redis have been given up.
              runbook_url: docs/monitoring.md#nfheldwritesdropped
      - {alertname: NfHeldWritesDropped, eval_time: 16m}

  - name: the store is emptied, and then restored
    interval: 1m
    input_series:
      - series: nf_redis_emptied_timestamp_seconds{job="nf", instance="a"}
        values: 0x3 230x3 0x3
    alert_rule_test:
      - {alertname: NfRedisEmptied, eval_time: 3m}
      - alertname: NfRedisEmptied
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: nf, severity: critical}
            exp_annotations:
              summary: Redis, or one of its shards, has lost all its data.
              runbook_url: docs/monitoring.md#nfredisemptied
      - {alertname: NfRedisEmptied, eval_time: 9m}

  - name: Redis fills up, and replicas do not add up
    interval: 1m
    input_series:
      - series: nf_redis_memory_fill_ratio{job="nf", instance="a"}
        values: 0.5x10 0.9x10
      - series: nf_redis_memory_fill_ratio{job="nf", instance="b"}
        values: 0.5x10 0.9x10
      - series: nf_redis_errors_total{job="nf", instance="a", kind="full"}
        values: 0x18 7 9
      - series: nf_redis_errors_total{job="nf", instance="a", kind="unavailable"}
        values: 0+1x20
    alert_rule_test:
      - {alertname: NfRedisNearlyFull, eval_time: 15m}
      - alertname: NfRedisNearlyFull
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: nf, severity: warning}
            exp_annotations:
              summary: A Redis primary is at 90% of its maxmemory.
              runbook_url: docs/monitoring.md#nfredisnearlyfull
      - {alertname: NfRedisFull, eval_time: 18m}
      - alertname: NfRedisFull
        eval_time: 19m
        exp_alerts:
          - exp_labels: {job: nf, severity: critical}
            exp_annotations:
              summary: Redis is full and refuses writes.
              runbook_url: docs/monitoring.md#nfredisfull

  - name: a full area is fine, and an overbooked one is not
    interval: 1m
    input_series:
      - series: nf_bdt_booked_peak_ratio{job="nf", instance="a", area="north", direction="uplink"}
        values: 1.5x20
      - series: nf_bdt_booked_peak_ratio{job="nf", instance="a", area="south", direction="uplink"}
        values: 1x20
      - series: nf_bdt_booked_peak_ratio{job="nf", instance="b", area="south", direction="uplink"}
        values: 1x20
    alert_rule_test:
      - {alertname: NfBdtOverbooked, eval_time: 14m}
      - alertname: NfBdtOverbooked
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: nf, area: north, severity: warning}
            exp_annotations:
              summary: Area north has more background traffic booked than it can carry.
              runbook_url: docs/monitoring.md#nfbdtoverbooked

  - name: a subscriber fails until it is dropped
    interval: 1m
    input_series:
      - series: nf_notifier_oldest_age_seconds{job="nf", instance="a", service="pfd"}
        values: 0+60x20
      - series: nf_notifier_oldest_age_seconds{job="nf", instance="b", service="pfd"}
        values: 0+60x20
      - series: nf_notifier_dropped_total{job="nf", instance="a", service="pfd"}
        values: 0x19 1
    alert_rule_test:
      - {alertname: NfNotificationBacklog, eval_time: 10m}
      - alertname: NfNotificationBacklog
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: nf, service: pfd, severity: warning}
            exp_annotations:
              summary: A pfd notification has waited 11m 0s.
              runbook_url: docs/monitoring.md#nfnotificationbacklog
      - {alertname: NfSubscriptionDropped, eval_time: 19m}
      - alertname: NfSubscriptionDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: nf, service: pfd, severity: warning}
            exp_annotations:
              summary: A pfd subscription was dropped after failing for too long.
              runbook_url: docs/monitoring.md#nfsubscriptiondropped

  - name: the NRF loses one profile
    interval: 1m
    input_series:
      - series: nf_nrf_registered{job="nf", instance="a", nf_type="BSF"}
        values: 1x5 0x5
      - series: nf_nrf_registered{job="nf", instance="a", nf_type="NEF"}
        values: 1x10
    alert_rule_test:
      - {alertname: NfNrfRegistrationLost, eval_time: 7m}
      - alertname: NfNrfRegistrationLost
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: nf, nf_type: BSF, severity: critical}
            exp_annotations:
              summary: The NRF does not hold our BSF profile.
              runbook_url: docs/monitoring.md#nfnrfregistrationlost

  - name: one replica misses a renewal
    interval: 1m
    input_series:
      - series: nf_tls_certificate_expiry_timestamp_seconds{job="nf", instance="a", role="server"}
        values: 605400x30
      - series: nf_tls_certificate_expiry_timestamp_seconds{job="nf", instance="b", role="server"}
        values: 9000000x30
    alert_rule_test:
      - {alertname: NfCertificateExpiring, eval_time: 25m}
      - alertname: NfCertificateExpiring
        eval_time: 26m
        exp_alerts:
          - exp_labels: {job: nf, role: server, severity: warning}
            exp_annotations:
              summary: The server certificate has less than a week left.
              runbook_url: docs/monitoring.md#nfcertificateexpiring

  - name: a PCF goes, beside a P-CSCF that never answers a RAR
    interval: 1m
    input_series:
      - series: nf_rx_pcfs_down{job="nf", instance="a"}
        values: 0x10 1x20
      - series: nf_diameter_requests_total{job="nf", instance="a", command="AAR", result="2001"}
        values: 0+60x30
      - series: nf_diameter_requests_total{job="nf", instance="a", command="AAR", result="3002"}
        values: 0x10 60+60x19
      - series: nf_diameter_requests_total{job="nf", instance="a", command="RAR", result="3002"}
        values: 0+60x30
    alert_rule_test:
      - {alertname: NfDiameterPcfDown, eval_time: 12m}
      - alertname: NfDiameterPcfDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: nf, severity: critical}
            exp_annotations:
              summary: No process has a Diameter connection to 1 of the PCFs.
              runbook_url: docs/monitoring.md#nfdiameterpcfdown
      - {alertname: NfRxFailing, eval_time: 15m}
      - alertname: NfRxFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: nf, severity: critical}
            exp_annotations:
              summary: 50% of Rx requests do not reach a PCF.
              runbook_url: docs/monitoring.md#nfrxfailing

  - name: a PCF with N5 goes and is owed its deletions, while one replica has an old view of a P-CSCF
    interval: 1m
    input_series:
      - series: nf_rx_peer_up{job="nf", instance="a", role="pcf", peer="http://10.0.0.1:7777"}
        values: 1x9 0x20
      - series: nf_rx_peer_up{job="nf", instance="b", role="pcf", peer="http://10.0.0.1:7777"}
        values: 1x9 0x20
      - series: nf_rx_peer_up{job="nf", instance="a", role="pcscf", peer="pcscf.ims.test"}
        values: 1x30
      - series: nf_rx_peer_up{job="nf", instance="b", role="pcscf", peer="pcscf.ims.test"}
        values: 0x30
      - series: nf_rx_owed_oldest_age_seconds{job="nf", instance="a", role="pcf", peer="http://10.0.0.1:7777"}
        values: 0x9 0+60x20
      - series: nf_rx_owed_oldest_age_seconds{job="nf", instance="a", role="pcscf", peer="pcscf.ims.test"}
        values: 30x30
    alert_rule_test:
      - {alertname: NfRxPeerDown, eval_time: 14m}
      - alertname: NfRxPeerDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: nf, severity: warning, role: pcf, peer: "http://10.0.0.1:7777"}
            exp_annotations:
              summary: http://10.0.0.1:7777 (pcf) cannot be reached, or does not answer.
              runbook_url: docs/monitoring.md#nfrxpeerdown
      - {alertname: NfRxEndsOwed, eval_time: 20m}
      - alertname: NfRxEndsOwed
        eval_time: 21m
        exp_alerts:
          - exp_labels: {job: nf, severity: warning, role: pcf, peer: "http://10.0.0.1:7777"}
            exp_annotations:
              summary: http://10.0.0.1:7777 has been owed a session's end for 11m 0s.
              runbook_url: docs/monitoring.md#nfrxendsowed

  - name: findings come and go, and the replica that reports one changes
    interval: 1m
    input_series:
      - series: nf_health_findings{job="nf", instance="a", kind="requests_refused", severity="critical"}
        values: _x5 1 stale
      - series: nf_health_findings{job="nf", instance="b", kind="requests_refused", severity="critical"}
        values: _x6 1x3 stale
      - series: nf_health_findings{job="nf", instance="a", kind="discoveries_miss", severity="warning"}
        values: _x5 1x9 stale
      - series: nf_health_findings{job="nf", instance="a", kind="store_refuses_writes", severity="critical"}
        values: _x5 1x4 stale
      - series: nf_health_findings{job="nf", instance="b", kind="store_refuses_writes", severity="critical"}
        values: _x5 1x4 stale
      - series: nf_health_findings{job="nf", instance="a", kind="peer_down", severity="warning"}
        values: 1x30
      - series: nf_health_findings{job="nf", instance="a", kind="peer_down", severity="critical"}
        values: _x5 1x4 stale
      - series: nf_health_findings{job="nf", instance="a", kind="replica_lost", severity="warning"}
        values: _x5 2x4 stale
      - series: nf_health_findings{job="nf", instance="a", kind="no_notifier", severity="warning"}
        values: 1x20 stale
    alert_rule_test:
      - {alertname: NfRequestsNotServed, eval_time: 6m}
      - alertname: NfRequestsNotServed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: nf, severity: critical}
            exp_annotations:
              summary: Most calls or registrations are refused, or most requests of an operation fail.
              runbook_url: docs/monitoring.md#nfrequestsnotserved
      - {alertname: NfRequestsNotServed, eval_time: 10m}
      - {alertname: NfRequestsGoBadly, eval_time: 9m}
      - alertname: NfRequestsGoBadly
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: nf, severity: warning, kind: discoveries_miss}
            exp_annotations:
              summary: "Requests keep going badly: discoveries_miss."
              runbook_url: docs/monitoring.md#nfrequestsgobadly
      - {alertname: NfRequestsGoBadly, eval_time: 15m}
      - {alertname: NfRedisRefusesWrites, eval_time: 5m}
      - alertname: NfRedisRefusesWrites
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: nf, severity: critical}
            exp_annotations:
              summary: Redis answers, but takes no writes.
              runbook_url: docs/monitoring.md#nfredisrefuseswrites
      - {alertname: NfRedisRefusesWrites, eval_time: 10m}
      - {alertname: NfRxPeerLost, eval_time: 5m}
      - alertname: NfRxPeerLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: nf, severity: critical}
            exp_annotations:
              summary: A P-CSCF or a PCF is down that has calls, or is the only one.
              runbook_url: docs/monitoring.md#nfrxpeerlost
      - {alertname: NfRxPeerLost, eval_time: 10m}
      - {alertname: NfReplicaLost, eval_time: 6m}
      - alertname: NfReplicaLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: nf, severity: warning}
            exp_annotations:
              summary: 2 of the replicas and notifiers died, and none has taken their place.
              runbook_url: docs/monitoring.md#nfreplicalost
      - {alertname: NfReplicaLost, eval_time: 10m}
      - {alertname: NfNeedsAttention, eval_time: 14m}
      - alertname: NfNeedsAttention
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: nf, severity: warning, kind: no_notifier}
            exp_annotations:
              summary: "nf status has a warning: no_notifier."
              runbook_url: docs/monitoring.md#nfneedsattention
      - {alertname: NfNeedsAttention, eval_time: 21m}

  - name: a short storm and the closing of idle connections are no alarm, but lasting overload is
    interval: 1m
    input_series:
      - series: nf_requests_waiting{job="nf", instance="a"}
        values: 0 900 900 0 0 500x6 0x10
      - series: nf_diameter_requests_waiting{job="nf", instance="a"}
        values: 0x22
      - series: nf_port_full_total{job="nf", instance="a", port="sbi", outcome="made_room"}
        values: 0+9x22
      - series: nf_port_full_total{job="nf", instance="a", port="sbi", outcome="refused"}
        values: 0x9 4x12
    alert_rule_test:
      - {alertname: NfRequestsWaiting, eval_time: 9m}
      - alertname: NfRequestsWaiting
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: nf, severity: warning, instance: a}
            exp_annotations:
              summary: Requests keep waiting for their turn at a.
              runbook_url: docs/monitoring.md#nfrequestswaiting
      - {alertname: NfRequestsWaiting, eval_time: 12m}
      - {alertname: NfPortFull, eval_time: 9m}
      - alertname: NfPortFull
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: nf, severity: warning, instance: a, port: sbi}
            exp_annotations:
              summary: The sbi port of a has had no room for new connections.
              runbook_url: docs/monitoring.md#nfportfull
      - {alertname: NfPortFull, eval_time: 16m}

  - name: a settings file stays refused, and the history misses calls as well as a flood of misses
    interval: 1m
    input_series:
      - series: nf_settings_reload_failed{job="nf", instance="a"}
        values: 0 1 0 1x6 0x20
      - series: nf_history_unwritten_total{job="nf", instance="a", part="failures"}
        values: 0+900x30
      - series: nf_history_unwritten_total{job="nf", instance="a", part="calls"}
        values: 0x7 50x22
    alert_rule_test:
      - {alertname: NfReloadFailed, eval_time: 7m}
      - alertname: NfReloadFailed
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: nf, severity: warning, instance: a}
            exp_annotations:
              summary: a has refused its settings file.
              runbook_url: docs/monitoring.md#nfreloadfailed
      - {alertname: NfReloadFailed, eval_time: 10m}
      - {alertname: NfHistoryIncomplete, eval_time: 7m}
      - alertname: NfHistoryIncomplete
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: nf, severity: warning, part: calls}
            exp_annotations:
              summary: "Events never reached the history: calls."
              runbook_url: docs/monitoring.md#nfhistoryincomplete
      - {alertname: NfHistoryIncomplete, eval_time: 24m}
