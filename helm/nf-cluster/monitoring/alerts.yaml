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
          description: >-
            Cause: the workers do not start, or Prometheus does not find them.
            Effect: if they are down, PCFs cannot register bindings and nobody can discover one.
            Nothing stored is lost.
          runbook_url: docs/monitoring.md#nfnoworkers
      - alert: NfReplicaDown
        expr: up{job="nf"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          description: >-
            Cause: it has stopped or hangs, its node is lost, or its ops port is blocked.
            Effect: the others carry its load.
          runbook_url: docs/monitoring.md#nfreplicadown
      - alert: NfWorkersCrashing
        expr: increase(nf_worker_restarts_total{job="nf"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: Worker processes of {{ $labels.instance }} keep exiting.
          description: >-
            Cause: the kernel kills them for memory, or they crash.
            Effect: each exit breaks that worker's connections and open requests. Acknowledged
            writes are safe.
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
          description: >-
            Cause: 503 is a store fault or overload, 504 a caller's deadline that had passed, and
            500 a bug.
            Effect: a session whose registration failed cannot be discovered, and one whose
            deregistration failed leaves an orphan.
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
          description: >-
            Cause: Redis is slow or far away, or workers are short of CPU.
            Effect: AFs and NEFs wait, and calls take longer to set up.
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
          description: >-
            Cause: address pools overlap and the caller sends no ipDomain, snssai or dnn; or an
            address was reused at another PCF after the first failed to deregister it.
            Effect: those callers get 400 with MULTIPLE_BINDING_INFO_FOUND, and no PCF.
          runbook_url: docs/monitoring.md#nfambiguousbindings

  - name: nf-store
    rules:
      - alert: NfRedisDown
        expr: count by (namespace, job) (nf_redis_up{job="nf"} == 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Redis is out of reach for {{ $value }} of the replicas.
          description: >-
            Cause: Redis is down, loading, failing over or being restored. The address may lead to a
            replica, the network may be cut, or a password or certificate may be wrong. Redis may
            lack a command, or the embedded store's disk may be full.
            Effect: those replicas are unready, and answer 503 to what they cannot do, never "not
            found". Notifications wait, and registrations are held for redis.hold.
          runbook_url: docs/monitoring.md#nfredisdown
      - alert: NfRedisShardDown
        expr: max by (namespace, job) (nf_redis_primaries_down{job="nf"} * nf_redis_up{job="nf"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} of the cluster's shards cannot be reached."
          description: >-
            Cause: a primary is down or cut off, and no replica has taken its place.
            Effect: the requests that need that shard get 503. The others are served.
          runbook_url: docs/monitoring.md#nfredissharddown
      - alert: NfHeldWritesDropped
        expr: sum by (namespace, job) (increase(nf_redis_held_outcomes_total{job="nf", outcome="dropped"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Writes that were waiting for Redis have been given up.
          description: >-
            Cause: the store was away for longer than redis.hold, or too many writes were waiting.
            Effect: some phones have no binding, and so no voice. Some bindings or bearers are left
            over.
          runbook_url: docs/monitoring.md#nfheldwritesdropped
      - alert: NfRedisEmptied
        expr: max by (namespace, job) (nf_redis_emptied_timestamp_seconds{job="nf"}) > 0
        labels: {severity: critical}
        annotations:
          summary: Redis, or one of its shards, has lost all its data.
          description: >-
            Cause: Redis restarted without its append-only file or its volume, or somebody flushed
            it.
            Effect: discovery finds no session from before, SMFs fetch no PFDs, and subscriptions
            are gone.
          runbook_url: docs/monitoring.md#nfredisemptied
      - alert: NfRedisNearlyFull
        expr: max by (namespace, job) (nf_redis_memory_fill_ratio{job="nf"}) > 0.85
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A Redis primary is at {{ $value | humanizePercentage }} of its maxmemory.
          description: >-
            Cause: more sessions than planned, or orphaned bindings.
            Effect: none yet, but writes are refused once it is full.
          runbook_url: docs/monitoring.md#nfredisnearlyfull
      - alert: NfRedisFull
        expr: sum by (namespace, job) (rate(nf_redis_errors_total{job="nf", kind="full"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Redis is full and refuses writes.
          description: >-
            Cause: it has reached maxmemory.
            Effect: whatever adds data gets 503 with INSUFFICIENT_RESOURCES. Discovery and
            deregistration go on.
          runbook_url: docs/monitoring.md#nfredisfull
      - alert: NfBdtOverbooked
        expr: max by (namespace, job, area) (nf_bdt_booked_peak_ratio{job="nf"}) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Area {{ $labels.area }} has more background traffic booked than it can carry.
          description: >-
            Cause: a degradation or a change of plan lowered the capacity, and consumers have not
            moved.
            Effect: background transfers may congest the area. Consumers that asked for warnings
            were offered other windows, if any fit.
          runbook_url: docs/monitoring.md#nfbdtoverbooked

  - name: nf-peers
    rules:
      - alert: NfNotificationBacklog
        expr: max by (namespace, job, service) (nf_notifier_oldest_age_seconds{job="nf"}) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A {{ $labels.service }} notification has waited {{ $value | humanizeDuration }}.
          description: >-
            Cause: a subscriber is down or refuses us, notifier.allow or a NetworkPolicy shuts it
            out, or no notifier runs.
            Effect: that subscriber works from old data, and is dropped after notifier.drop_after.
            Others are not held up.
          runbook_url: docs/monitoring.md#nfnotificationbacklog
      - alert: NfSubscriptionDropped
        expr: sum by (namespace, job, service) (rate(nf_notifier_dropped_total{job="nf"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A {{ $labels.service }} subscription was dropped after failing for too long.
          description: >-
            Cause: every delivery to it failed for notifier.drop_after, or it missed more removals
            of PFDs than are kept.
            Effect: if the subscriber still exists, it hears of no more changes.
          runbook_url: docs/monitoring.md#nfsubscriptiondropped
      - alert: NfNrfRegistrationLost
        expr: max by (namespace, job, nf_type) (nf_nrf_registered{job="nf"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The NRF does not hold our {{ $labels.nf_type }} profile.
          description: >-
            Cause: the NRF or SCP is unreachable or refuses the profile, or somebody ran nf nrf
            deregister.
            Effect: peers that discover us through the NRF no longer find us. Those that know our
            address are still served.
          runbook_url: docs/monitoring.md#nfnrfregistrationlost
      - alert: NfCertificateExpiring
        expr: |
          min by (namespace, job, role) (nf_tls_certificate_expiry_timestamp_seconds{job="nf"})
            - time() < 7 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.role }} certificate has less than a week left.
          description: >-
            Cause: it was not renewed, or a replica refused the new files and kept the old.
            Effect: once it expires, peers refuse new connections.
          runbook_url: docs/monitoring.md#nfcertificateexpiring

  - name: nf-diameter
    rules:
      - alert: NfDiameterPcfDown
        expr: max by (namespace, job) (nf_rx_pcfs_down{job="nf"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No process has a Diameter connection to {{ $value }} of the PCFs.
          description: >-
            Cause: the PCF is down or unreachable, refuses our identity, or gives another identity
            than the one listed.
            Effect: the calls of its UEs get 3002, and so no bearer.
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
          description: >-
            Cause: for 3002, a PCF is down or slow, or its bindings have no pcfDiamHost. For 3004, a
            worker or a PCF is overloaded, or the store is in trouble.
            Effect: those calls get no bearer, or keep one that they no longer need.
          runbook_url: docs/monitoring.md#nfrxfailing
      - alert: NfRxPeerDown
        expr: max by (namespace, job, role, peer) (nf_rx_peer_up{job="nf"}) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} ({{ $labels.role }}) cannot be reached, or does not answer."
          description: >-
            Cause: it has stopped or hangs, or the network drops its packets. A P-CSCF may have been
            retired with sessions open.
            Effect: calls at that PCF get no bearer. That P-CSCF hears of no lost bearer, and its
            sessions keep theirs.
          runbook_url: docs/monitoring.md#nfrxpeerdown
      - alert: NfRxEndsOwed
        expr: max by (namespace, job, role, peer) (nf_rx_owed_oldest_age_seconds{job="nf"}) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} has been owed a session's end for {{ $value | humanizeDuration }}."
          description: >-
            Cause: the peer is down or too busy, no worker serves Diameter, or no notifier runs to
            make the deletions on N5.
            Effect: a PCF keeps the bearers of ended calls. A P-CSCF keeps calls that have no
            bearer.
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
          description: >-
            Cause: it depends on the result. For 5065 the UEs have no bindings, and for 401 or 403
            the tokens are wrong.
            Effect: calls get no bearer, or sessions no binding.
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
          description: >-
            Cause: the PCFs register elsewhere, a peer sends wrong requests, or one replica, shard
            or PCF is in trouble.
            Effect: those callers get no PCF, or no service.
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
          description: >-
            Cause: it is full, cannot save to its disk, has too few replicas, or its ACL forbids a
            command.
            Effect: registrations and new calls fail. Discovery goes on, so the replicas of an
            outside Redis stay ready.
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
          description: >-
            Cause: it has stopped or hangs, or the network drops its packets.
            Effect: its calls get no bearer.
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
          description: >-
            Cause: it was killed, hangs, or is cut off from Redis.
            Effect: the others carry its load.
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
          description: >-
            Cause: Redis or its disk is set up unsafely, no notifier runs, or the replicas' settings
            disagree or wait for a restart.
            Effect: data may be lost in the next fault, or subscribers hear nothing.
          runbook_url: docs/monitoring.md#nfneedsattention
      - alert: NfReloadFailed
        expr: max by (namespace, job, instance) (nf_settings_reload_failed{job="nf"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused its settings file."
          description: >-
            Cause: the file is missing or empty, or has a wrong setting.
            Effect: the replica serves on with its former settings, but could not start again.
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
          description: >-
            Cause: the store was away, or refused writes, for longer than a process could hold its
            events.
            Effect: the history lacks those events. The service itself has lost nothing by that.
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
          description: >-
            Cause: it gets more than its workers or Redis can do. A storm of registrations is
            normally over sooner.
            Effect: answers are late, and requests are refused once too many wait.
          runbook_url: docs/monitoring.md#nfrequestswaiting
      - alert: NfPortFull
        expr: |
          sum by (namespace, job, instance, port) (
            increase(nf_port_full_total{job="nf", outcome!="made_room"}[5m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.port }} port of {{ $labels.instance }} has had no room for new connections.
          description: >-
            Cause: all its connections are in use, or the process has run out of file descriptors.
            Effect: a peer that connects is refused, or waits.
          runbook_url: docs/monitoring.md#nfportfull
