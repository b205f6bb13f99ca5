# Prometheus alerts for lanebus. README.md, beside this file, says what to do about each.
groups:
  - name: lanebus
    rules:
      # The larger of a queue's two shares. Without the extra label, `or` would keep only the first.
      - alert: LanebusQueueNearFull
        expr: |
          max without (bound) (
            pubsub_queue_size_current / (pubsub_queue_capacity > 0)
              or
            label_replace(pubsub_queue_weight_current / (pubsub_queue_max_weight > 0), "bound", "weight", "", "")
          ) >= 0.8
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            The queue of {{ with $labels.consumer_id }}{{ . }} on {{ end }}lane
            {{ $labels.lane_id }} is {{ $value | humanizePercentage }} full.

      - alert: LanebusPublishersWaiting
        expr: rate(pubsub_lane_publish_wait_seconds_total[5m]) > 0.5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Publishers to {{ $labels.topic }} are waiting for room over half of the time.

      # A certificate's refresher has a timeout and alerts of its own.
      - alert: LanebusConsumerStuck
        expr: |
          pubsub_lane_consumer_call_age_seconds > 60
            unless pubsub_lane_consumer_call_age_seconds{lane_id="certs", consumer_id="refresher"}
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.consumer_id }} has been on one event of {{ $labels.topic }} for
            {{ $value | humanizeDuration }}.

      - alert: LanebusComponentJobStuck
        expr: pubsub_component_job_age_seconds > 60
        labels:
          severity: critical
        annotations:
          summary: A job of {{ $labels.component }} has run for {{ $value | humanizeDuration }}.

      - alert: LanebusConsumerPaused
        expr: pubsub_lane_consumer_paused == 1
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.consumer_id }} has been paused on {{ $labels.topic }} for over an hour."

      - alert: LanebusEventsDropped
        expr: increase(pubsub_lane_consumer_operations_total{operation=~"dropped|abandoned"}[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: >-
            Events of {{ $labels.topic }} for {{ $labels.consumer_id }} were {{ $labels.operation }}.

      - alert: LanebusHighFailureRate
        expr: |
          sum without (operation) (rate(pubsub_lane_consumer_operations_total{operation=~"error|panic|timeout"}[5m]))
            /
          sum without (operation) (rate(pubsub_lane_consumer_operations_total{operation=~"success|error|panic|timeout"}[5m]))
            > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.consumer_id }} fails on {{ $value | humanizePercentage }} of the events of
            {{ $labels.topic }}.

      - alert: LanebusEventsWithoutConsumer
        expr: increase(pubsub_lane_consumer_operations_total{operation="no_consumers"}[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Events were published to {{ $labels.topic }} while it had no consumer.

      # A ticker's metrics have the bus's namespace only if it drives that bus.
      - alert: LanebusTickerFailing
        expr: |
          {__name__=~"(.+_)?pubsub_ticker_consecutive_failures"} > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Ticker {{ $labels.ticker }} failed, and has not succeeded since.

  - name: lanebus-features
    rules:
      # The last tenth of its life, but from an hour to a week, and never over a fifth. Time is as of the
      # scrape, since a certificate may live for less than a scrape's interval.
      - alert: LanebusCertificateNearExpiry
        expr: |
          (certs_chain_expiry_timestamp_seconds > 0 or certs_expiry_timestamp_seconds > 0)
              - timestamp(certs_expiry_timestamp_seconds)
            < clamp((certs_expiry_timestamp_seconds - certs_not_before_timestamp_seconds) / 10, 3600, 604800)
            < (certs_expiry_timestamp_seconds - certs_not_before_timestamp_seconds) / 5
          unless
            certs_next_renewal_timestamp_seconds > timestamp(certs_expiry_timestamp_seconds)
              < certs_chain_expiry_timestamp_seconds
        labels:
          severity: critical
        annotations:
          summary: >-
            Certificate {{ $labels.certificate }}
            {{ if gt $value 0.0 }}expires in {{ $value | humanizeDuration }}{{ else }}has expired{{ end }}.

      # A quarter of the time that there was for it has gone.
      - alert: LanebusCertificateRenewalOverdue
        expr: |
          timestamp(certs_expiry_timestamp_seconds) - (certs_next_renewal_timestamp_seconds != 0)
            > ((certs_expiry_timestamp_seconds > 0) - certs_next_renewal_timestamp_seconds) / 4
        labels:
          severity: critical
        annotations:
          summary: Certificate {{ $labels.certificate }} was due for renewal {{ $value | humanizeDuration }} ago.

      - alert: LanebusCertificateIssuerFailing
        expr: increase(certs_refresh_operations_total{outcome="issuer_error"}[15m]) > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: The issuer of certificate {{ $labels.certificate }} has been failing for an hour.

      - alert: LanebusCertificateNotSaved
        expr: certs_save_consecutive_failures > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Certificate {{ $labels.certificate }} cannot be saved, so the stored one is growing old.

      - alert: LanebusStoredCertificateNearExpiry
        expr: |
          (certs_stored_expiry_timestamp_seconds > 0) - timestamp(certs_expiry_timestamp_seconds)
            < clamp_max((certs_expiry_timestamp_seconds - certs_not_before_timestamp_seconds) / 4, 604800)
        labels:
          severity: critical
        annotations:
          summary: >-
            The stored copy of certificate {{ $labels.certificate }}, which other programs read,
            {{ if gt $value 0.0 }}expires in {{ $value | humanizeDuration }}{{ else }}has expired{{ end }}.

      # Thirty days, or the last sixth of a short-lived CA's life. One that is rolling over is left at the next renewal.
      - alert: LanebusCaNearExpiry
        expr: |
          (certs_ca_expiry_timestamp_seconds > 0) - timestamp(certs_ca_expiry_timestamp_seconds)
            < clamp_max((certs_ca_expiry_timestamp_seconds - certs_ca_not_before_timestamp_seconds) / 6, 30 * 86400)
          unless
            (certs_ca_rollover_timestamp_seconds > 0
              and certs_next_renewal_timestamp_seconds > timestamp(certs_expiry_timestamp_seconds))
        labels:
          severity: warning
        annotations:
          summary: >-
            A CA of certificate {{ $labels.certificate }}
            {{ if gt $value 0.0 }}expires in {{ $value | humanizeDuration }}{{ else }}has expired{{ end }}.

      # Certificates shrink as their CA nears its end, and so does the margin of their own alert.
      - alert: LanebusCaAboutToExpire
        expr: |
          (certs_ca_expiry_timestamp_seconds > 0) - timestamp(certs_ca_expiry_timestamp_seconds)
            < clamp_max((certs_ca_expiry_timestamp_seconds - certs_ca_not_before_timestamp_seconds) / 20, 604800)
        labels:
          severity: critical
        annotations:
          summary: Certificate {{ $labels.certificate }} is about to end with its CA.

      - alert: LanebusCaNotPinned
        expr: certs_unpinned_cas_current > 0
        labels:
          severity: warning
        annotations:
          summary: The issuer of certificate {{ $labels.certificate }} has announced a root that is not pinned.

      - alert: LanebusCaRolloverSoon
        expr: (certs_ca_rollover_timestamp_seconds > 0) - time() > 0 < 30 * 86400
        labels:
          severity: info
        annotations:
          summary: A new root will sign certificate {{ $labels.certificate }} in {{ $value | humanizeDuration }}.

      - alert: LanebusCertificateMissing
        expr: certs_expiry_timestamp_seconds == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Certificate {{ $labels.certificate }} has been neither loaded nor issued.

      - alert: LanebusKubernetesWatchStale
        expr: kubernetes_watch_stale == 1
        labels:
          severity: critical
        annotations:
          summary: "Watch {{ $labels.watch }} is stale, so revoked access may still be granted: {{ $labels.cause }}."

      - alert: LanebusKubernetesObjectsInvalid
        expr: increase(kubernetes_watch_errors_total{cause="invalid_object"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Watch {{ $labels.watch }} has left out objects that it cannot decode.

      - alert: LanebusNotReady
        expr: readiness_check_passing == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The readiness check "{{ $labels.check }}" is failing.

      - alert: LanebusScopeStale
        expr: scope_age_seconds > 300
        labels:
          severity: warning
        annotations:
          summary: The access scopes were last known to be current {{ $value | humanizeDuration }} ago.

      - alert: LanebusPullSecretsUnreadable
        expr: pull_secrets_refused_current > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Entries or bodies of pull secrets cannot be read, {{ $value }} in all.

      - alert: LanebusPullSecretResyncStuck
        expr: pull_secrets_resyncs_current > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: A cluster's resync of pull secrets has not finished.

      - alert: LanebusNatsDisconnected
        expr: nats_connected == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Bridge {{ $labels.bridge }} has no connection to NATS.

      - alert: LanebusNatsExportsUnconfirmed
        expr: increase(nats_export_unconfirmed_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Events of {{ $labels.topic }} may not have reached subject {{ $labels.subject }}.

      - alert: LanebusNatsImportsLost
        expr: increase(nats_import_messages_total{outcome=~"dropped|abandoned|invalid|oversized|failed"}[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: >-
            Messages on {{ $labels.subject }} did not reach {{ $labels.topic }}: they were
            {{ $labels.outcome }}.

      - alert: LanebusNatsConsumerLost
        expr: nats_import_consumer_lost * ignoring (topic, subject) group_left () nats_connected == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: The import of {{ $labels.subject }} to {{ $labels.topic }} has lost its stream or consumer.

      - alert: LanebusNatsClientErrors
        expr: increase(nats_client_errors_total{kind=~"denied|slow_consumer"}[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: The client of bridge {{ $labels.bridge }} reports {{ $labels.kind }} errors.
