# promtool test rules docs/monitoring/alerts.test.yml
#
# Each alert has series that must fire it and series that must not.
rule_files:
  - alerts.yml

tests:
  - name: a queue that stays near full, but not a burst, a hand-off or an unbounded queue
    interval: 1m
    input_series:
      - { series: 'pubsub_queue_size_current{lane_id="shared"}', values: 80x10 }
      - { series: 'pubsub_queue_capacity{lane_id="shared"}', values: 100x10 }
      - { series: 'pubsub_queue_size_current{lane_id="own", topic="t", consumer_id="c"}', values: 10x10 }
      - { series: 'pubsub_queue_capacity{lane_id="own", topic="t", consumer_id="c"}', values: 10x10 }
      - { series: 'pubsub_queue_size_current{lane_id="busy"}', values: 79x10 }
      - { series: 'pubsub_queue_capacity{lane_id="busy"}', values: 100x10 }
      - { series: 'pubsub_queue_size_current{lane_id="burst"}', values: 100 100 0 100x7 }
      - { series: 'pubsub_queue_capacity{lane_id="burst"}', values: 100x10 }
      - { series: 'pubsub_queue_size_current{lane_id="hand-off"}', values: 1x10 }
      - { series: 'pubsub_queue_capacity{lane_id="hand-off"}', values: 0x10 }
      - { series: 'pubsub_queue_size_current{lane_id="unbounded"}', values: 1000000x10 }
      - { series: 'pubsub_queue_capacity{lane_id="unbounded"}', values: Inf Inf Inf Inf Inf Inf }
    alert_rule_test:
      - { alertname: LanebusQueueNearFull, eval_time: 4m }
      - alertname: LanebusQueueNearFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, lane_id: shared }
            exp_annotations: { summary: The queue of lane shared is 80% full. }
          - exp_labels: { severity: warning, lane_id: own, topic: t, consumer_id: c }
            exp_annotations: { summary: The queue of c on lane own is 100% full. }

  - name: a queue near full by weight or both ways, once, but not by a bound that is infinite or zero
    interval: 1m
    input_series:
      - { series: 'pubsub_queue_size_current{lane_id="heavy"}', values: 1x5 }
      - { series: 'pubsub_queue_capacity{lane_id="heavy"}', values: 100x5 }
      - { series: 'pubsub_queue_weight_current{lane_id="heavy"}', values: 800x5 }
      - { series: 'pubsub_queue_max_weight{lane_id="heavy"}', values: 1000x5 }
      - { series: 'pubsub_queue_size_current{lane_id="heavier"}', values: 85x5 }
      - { series: 'pubsub_queue_capacity{lane_id="heavier"}', values: 100x5 }
      - { series: 'pubsub_queue_weight_current{lane_id="heavier"}', values: 950x5 }
      - { series: 'pubsub_queue_max_weight{lane_id="heavier"}', values: 1000x5 }
      - { series: 'pubsub_queue_size_current{lane_id="deeper"}', values: 90x5 }
      - { series: 'pubsub_queue_capacity{lane_id="deeper"}', values: 100x5 }
      - { series: 'pubsub_queue_weight_current{lane_id="deeper"}', values: 850x5 }
      - { series: 'pubsub_queue_max_weight{lane_id="deeper"}', values: 1000x5 }
      - { series: 'pubsub_queue_size_current{lane_id="by-turns"}', values: 90 90 90 1 1 1 }
      - { series: 'pubsub_queue_capacity{lane_id="by-turns"}', values: 100x5 }
      - { series: 'pubsub_queue_weight_current{lane_id="by-turns"}', values: 1 1 1 900 900 900 }
      - { series: 'pubsub_queue_max_weight{lane_id="by-turns"}', values: 1000x5 }
      - { series: 'pubsub_queue_size_current{lane_id="only-weight"}', values: 5000x5 }
      - { series: 'pubsub_queue_capacity{lane_id="only-weight"}', values: Inf Inf Inf Inf Inf Inf }
      - { series: 'pubsub_queue_weight_current{lane_id="only-weight"}', values: 1000x5 }
      - { series: 'pubsub_queue_max_weight{lane_id="only-weight"}', values: 1000x5 }
      - { series: 'pubsub_queue_size_current{lane_id="light"}', values: 79x5 }
      - { series: 'pubsub_queue_capacity{lane_id="light"}', values: 100x5 }
      - { series: 'pubsub_queue_weight_current{lane_id="light"}', values: 790x5 }
      - { series: 'pubsub_queue_max_weight{lane_id="light"}', values: 1000x5 }
      - { series: 'pubsub_queue_size_current{lane_id="unbounded"}', values: 1x5 }
      - { series: 'pubsub_queue_capacity{lane_id="unbounded"}', values: 100x5 }
      - { series: 'pubsub_queue_weight_current{lane_id="unbounded"}', values: 1000000x5 }
      - { series: 'pubsub_queue_max_weight{lane_id="unbounded"}', values: Inf Inf Inf Inf Inf Inf }
      - { series: 'pubsub_queue_size_current{lane_id="zero"}', values: 1x5 }
      - { series: 'pubsub_queue_capacity{lane_id="zero"}', values: 100x5 }
      - { series: 'pubsub_queue_weight_current{lane_id="zero"}', values: 7x5 }
      - { series: 'pubsub_queue_max_weight{lane_id="zero"}', values: 0x5 }
    alert_rule_test:
      - { alertname: LanebusQueueNearFull, eval_time: 4m }
      - alertname: LanebusQueueNearFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, lane_id: heavy }
            exp_annotations: { summary: The queue of lane heavy is 80% full. }
          - exp_labels: { severity: warning, lane_id: heavier }
            exp_annotations: { summary: The queue of lane heavier is 95% full. }
          - exp_labels: { severity: warning, lane_id: deeper }
            exp_annotations: { summary: The queue of lane deeper is 90% full. }
          - exp_labels: { severity: warning, lane_id: by-turns }
            exp_annotations: { summary: The queue of lane by-turns is 90% full. }
          - exp_labels: { severity: warning, lane_id: only-weight }
            exp_annotations: { summary: The queue of lane only-weight is 100% full. }

  - name: publishers that mostly wait
    interval: 1m
    input_series:
      - { series: 'pubsub_lane_publish_wait_seconds_total{topic="blocked"}', values: 0+55x15 }
      - { series: 'pubsub_lane_publish_wait_seconds_total{topic="brisk"}', values: 0+25x15 }
    alert_rule_test:
      - { alertname: LanebusPublishersWaiting, eval_time: 5m }
      - alertname: LanebusPublishersWaiting
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, topic: blocked }
            exp_annotations: { summary: Publishers to blocked are waiting for room over half of the time. }

  - name: a call that does not end, but not a run of slow ones
    interval: 1m
    input_series:
      - { series: 'pubsub_lane_consumer_call_age_seconds{topic="t", consumer_id="stuck"}', values: 0 60 120 0 }
      - { series: 'pubsub_lane_consumer_call_age_seconds{topic="t", consumer_id="slow"}', values: 50x3 }
    alert_rule_test:
      - { alertname: LanebusConsumerStuck, eval_time: 1m }
      - alertname: LanebusConsumerStuck
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, topic: t, consumer_id: stuck }
            exp_annotations: { summary: stuck has been on one event of t for 2m 0s. }
      - { alertname: LanebusConsumerStuck, eval_time: 3m }

  - name: a job that does not end, but not a run of slow ones
    interval: 1m
    input_series:
      - { series: 'pubsub_component_job_age_seconds{component="stuck"}', values: 0 60 120 0 }
      - { series: 'pubsub_component_job_age_seconds{component="slow"}', values: 50x3 }
    alert_rule_test:
      - { alertname: LanebusComponentJobStuck, eval_time: 1m }
      - alertname: LanebusComponentJobStuck
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, component: stuck }
            exp_annotations: { summary: A job of stuck has run for 2m 0s. }
      - { alertname: LanebusComponentJobStuck, eval_time: 3m }

  - name: a pause that goes on, but not two shorter ones
    interval: 1m
    input_series:
      - { series: 'pubsub_lane_consumer_paused{topic="t", consumer_id="forgotten"}', values: 1x60 }
      - { series: 'pubsub_lane_consumer_paused{topic="t", consumer_id="resumed"}', values: 1x29 0 1x29 }
      - { series: 'pubsub_lane_consumer_paused{topic="t", consumer_id="running"}', values: 0x60 }
    alert_rule_test:
      - { alertname: LanebusConsumerPaused, eval_time: 59m }
      - alertname: LanebusConsumerPaused
        eval_time: 60m
        exp_alerts:
          - exp_labels: { severity: warning, topic: t, consumer_id: forgotten }
            exp_annotations: { summary: forgotten has been paused on t for over an hour. }

  - name: one event lost, but not old losses, a restart or coalescing
    interval: 1m
    input_series:
      - { series: 'pubsub_lane_consumer_operations_total{topic="t", consumer_id="c", operation="dropped"}', values: 0 0 1x10 }
      - { series: 'pubsub_lane_consumer_operations_total{topic="t", consumer_id="Cancelled", operation="abandoned"}', values: 0 0 5x10 }
      - { series: 'pubsub_lane_consumer_operations_total{topic="t", consumer_id="c", operation="coalesced"}', values: 0+9x12 }
      - { series: 'pubsub_lane_consumer_operations_total{topic="t", consumer_id="restarted", operation="dropped"}', values: 7 7 0x10 }
    alert_rule_test:
      - { alertname: LanebusEventsDropped, eval_time: 1m }
      - alertname: LanebusEventsDropped
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, topic: t, consumer_id: c, operation: dropped }
            exp_annotations: { summary: Events of t for c were dropped. }
          - exp_labels: { severity: warning, topic: t, consumer_id: Cancelled, operation: abandoned }
            exp_annotations: { summary: Events of t for Cancelled were abandoned. }
      - { alertname: LanebusEventsDropped, eval_time: 8m }

  - name: failures of every kind against calls, which filtered events do not dilute
    interval: 1m
    input_series:
      - { series: 'pubsub_lane_consumer_operations_total{topic="t", consumer_id="bad", operation="success"}', values: 0+94x15 }
      - { series: 'pubsub_lane_consumer_operations_total{topic="t", consumer_id="bad", operation="error"}', values: 0+2x15 }
      - { series: 'pubsub_lane_consumer_operations_total{topic="t", consumer_id="bad", operation="panic"}', values: 0+2x15 }
      - { series: 'pubsub_lane_consumer_operations_total{topic="t", consumer_id="bad", operation="timeout"}', values: 0+2x15 }
      - { series: 'pubsub_lane_consumer_operations_total{topic="t", consumer_id="bad", operation="filtered"}', values: 0+9000x15 }
      - { series: 'pubsub_lane_consumer_operations_total{topic="t", consumer_id="fair", operation="success"}', values: 0+96x15 }
      - { series: 'pubsub_lane_consumer_operations_total{topic="t", consumer_id="fair", operation="error"}', values: 0+4x15 }
      - { series: 'pubsub_lane_consumer_operations_total{topic="t", consumer_id="idle", operation="error"}', values: 0x15 }
    alert_rule_test:
      - { alertname: LanebusHighFailureRate, eval_time: 9m }
      - alertname: LanebusHighFailureRate
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, topic: t, consumer_id: bad }
            exp_annotations: { summary: bad fails on 6% of the events of t. }

  - name: events that nobody consumed
    interval: 1m
    input_series:
      - { series: 'pubsub_lane_consumer_operations_total{topic="unheard", operation="no_consumers"}', values: 0 0 1x10 }
      - { series: 'pubsub_lane_consumer_operations_total{topic="heard", operation="no_consumers"}', values: 3x12 }
      - { series: 'pubsub_lane_consumer_operations_total{topic="heard", operation="success"}', values: 0+9x12 }
    alert_rule_test:
      - alertname: LanebusEventsWithoutConsumer
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, topic: unheard, operation: no_consumers }
            exp_annotations: { summary: Events were published to unheard while it had no consumer. }
      - { alertname: LanebusEventsWithoutConsumer, eval_time: 8m }

  - name: a ticker that keeps failing or has given up, with a namespace or without
    interval: 1m
    input_series:
      - { series: 'pubsub_ticker_consecutive_failures{ticker="failing"}', values: 1+1x15 }
      - { series: 'rox_sensor_pubsub_ticker_consecutive_failures{ticker="stopped"}', values: 1x15 }
      - { series: 'pubsub_ticker_consecutive_failures{ticker="recovered"}', values: 1+1x7 0 1x7 }
    alert_rule_test:
      - { alertname: LanebusTickerFailing, eval_time: 14m }
      - alertname: LanebusTickerFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, ticker: failing }
            exp_annotations: { summary: "Ticker failing failed, and has not succeeded since." }
          - exp_labels: { severity: warning, ticker: stopped }
            exp_annotations: { summary: "Ticker stopped failed, and has not succeeded since." }

  - name: a certificate in the last fifth of its life, one that is renewed, and none at all
    interval: 1m
    input_series:
      - { series: 'certs_not_before_timestamp_seconds{certificate="old"}', values: 0x70 }
      - { series: 'certs_expiry_timestamp_seconds{certificate="old"}', values: 3600x70 }
      - { series: 'certs_not_before_timestamp_seconds{certificate="renewed"}', values: 0x29 1800x40 }
      - { series: 'certs_expiry_timestamp_seconds{certificate="renewed"}', values: 3600x29 5400x40 }
      - { series: 'certs_not_before_timestamp_seconds{certificate="none"}', values: 0x70 }
      - { series: 'certs_expiry_timestamp_seconds{certificate="none"}', values: 0x70 }
    alert_rule_test:
      - { alertname: LanebusCertificateNearExpiry, eval_time: 48m }
      - alertname: LanebusCertificateNearExpiry
        eval_time: 49m
        exp_alerts:
          - exp_labels: { severity: critical, certificate: old }
            exp_annotations: { summary: Certificate old expires in 11m 0s. }
      - alertname: LanebusCertificateNearExpiry
        eval_time: 61m
        exp_alerts:
          - exp_labels: { severity: critical, certificate: old }
            exp_annotations: { summary: Certificate old has expired. }
      - { alertname: LanebusCertificateMissing, eval_time: 4m }
      - alertname: LanebusCertificateMissing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, certificate: none }
            exp_annotations: { summary: Certificate none has been neither loaded nor issued. }

  - name: a followed 90-day certificate in its last week, but not on day 72 or 75, when cert-manager has yet to renew it
    interval: 1m
    input_series:
      - { series: 'certs_not_before_timestamp_seconds{certificate="day-72"}', values: "-6220800x2" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="day-72"}', values: "1555200x2" }
      - { series: 'certs_chain_expiry_timestamp_seconds{certificate="day-72"}', values: "1555200x2" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="day-72"}', values: "0x2" }
      - { series: 'certs_not_before_timestamp_seconds{certificate="day-75"}', values: "-6480000x2" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="day-75"}', values: "1296000x2" }
      - { series: 'certs_chain_expiry_timestamp_seconds{certificate="day-75"}', values: "1296000x2" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="day-75"}', values: "0x2" }
      - { series: 'certs_not_before_timestamp_seconds{certificate="day-84"}', values: "-7257600x2" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="day-84"}', values: "518400x2" }
      - { series: 'certs_chain_expiry_timestamp_seconds{certificate="day-84"}', values: "518400x2" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="day-84"}', values: "0x2" }
    alert_rule_test:
      - alertname: LanebusCertificateNearExpiry
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, certificate: day-84 }
            exp_annotations: { summary: "Certificate day-84 expires in 6d 0h 0m 0s." }
      - { alertname: LanebusCertificateRenewalOverdue, eval_time: 0m }

  - name: an intermediate that ends before its leaf
    interval: 1m
    input_series:
      - { series: 'certs_not_before_timestamp_seconds{certificate="followed"}', values: "-864000x2" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="followed"}', values: "6912000x2" }
      - { series: 'certs_chain_expiry_timestamp_seconds{certificate="followed"}', values: "172800x2" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="followed"}', values: "0x2" }
      - { series: 'certs_not_before_timestamp_seconds{certificate="issued"}', values: "-864000x2" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="issued"}', values: "6912000x2" }
      - { series: 'certs_chain_expiry_timestamp_seconds{certificate="issued"}', values: "172800x2" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="issued"}', values: "2592000x2" }
    alert_rule_test:
      - alertname: LanebusCertificateNearExpiry
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, certificate: followed }
            exp_annotations: { summary: "Certificate followed expires in 2d 0h 0m 0s." }
          - exp_labels: { severity: critical, certificate: issued }
            exp_annotations: { summary: "Certificate issued expires in 2d 0h 0m 0s." }

  - name: renewals that are overdue, for a day and for a year, but not one that is a little late or is set to come late
    interval: 1m
    input_series:
      - { series: 'certs_not_before_timestamp_seconds{certificate="day"}', values: "-57600x2" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="day"}', values: "28800x2" }
      - { series: 'certs_chain_expiry_timestamp_seconds{certificate="day"}', values: "28800x2" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="day"}', values: "-14400x2" }
      - { series: 'certs_not_before_timestamp_seconds{certificate="year"}', values: "-20736000x2" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="year"}', values: "10368000x2" }
      - { series: 'certs_chain_expiry_timestamp_seconds{certificate="year"}', values: "10368000x2" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="year"}', values: "-5184000x2" }
      - { series: 'certs_not_before_timestamp_seconds{certificate="retrying"}', values: "-43800x2" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="retrying"}', values: "42600x2" }
      - { series: 'certs_chain_expiry_timestamp_seconds{certificate="retrying"}', values: "42600x2" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="retrying"}', values: "-600x2" }
      - { series: 'certs_not_before_timestamp_seconds{certificate="late-window"}', values: "-3000x2" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="late-window"}', values: "600x2" }
      - { series: 'certs_chain_expiry_timestamp_seconds{certificate="late-window"}', values: "600x2" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="late-window"}', values: "200x2" }
    alert_rule_test:
      - alertname: LanebusCertificateRenewalOverdue
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, certificate: day }
            exp_annotations: { summary: "Certificate day was due for renewal 4h 0m 0s ago." }
          - exp_labels: { severity: critical, certificate: year }
            exp_annotations: { summary: "Certificate year was due for renewal 60d 0h 0m 0s ago." }
      - { alertname: LanebusCertificateNearExpiry, eval_time: 0m }

  - name: a certificate that lives for less than a scrape's interval, and is renewed
    interval: 2m
    input_series:
      - { series: 'certs_not_before_timestamp_seconds{certificate="brief"}', values: "-5+120x2" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="brief"}', values: "15+120x2" }
      - { series: 'certs_chain_expiry_timestamp_seconds{certificate="brief"}', values: "15+120x2" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="brief"}', values: "4+120x2" }
    alert_rule_test:
      - { alertname: LanebusCertificateNearExpiry, eval_time: 3m }
      - { alertname: LanebusCertificateRenewalOverdue, eval_time: 3m }

  - name: a full disk, under which the stored certificate ends, but not one failed save
    interval: 1m
    input_series:
      - { series: 'certs_not_before_timestamp_seconds{certificate="full"}', values: "0x20" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="full"}', values: "3600x20" }
      - { series: 'certs_chain_expiry_timestamp_seconds{certificate="full"}', values: "3600x20" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="full"}', values: "0x20" }
      - { series: 'certs_stored_expiry_timestamp_seconds{certificate="full"}', values: "1800x20" }
      - { series: 'certs_save_consecutive_failures{certificate="full"}', values: "1+1x20" }
      - { series: 'certs_not_before_timestamp_seconds{certificate="blip"}', values: "0x20" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="blip"}', values: "3600x20" }
      - { series: 'certs_chain_expiry_timestamp_seconds{certificate="blip"}', values: "3600x20" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="blip"}', values: "0x20" }
      - { series: 'certs_stored_expiry_timestamp_seconds{certificate="blip"}', values: "1800 0x19" }
      - { series: 'certs_save_consecutive_failures{certificate="blip"}', values: "1 0x19" }
    alert_rule_test:
      - { alertname: LanebusCertificateNotSaved, eval_time: 4m }
      - alertname: LanebusCertificateNotSaved
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, certificate: full }
            exp_annotations: { summary: "Certificate full cannot be saved, so the stored one is growing old." }
      - { alertname: LanebusStoredCertificateNearExpiry, eval_time: 15m }
      - alertname: LanebusStoredCertificateNearExpiry
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: critical, certificate: full }
            exp_annotations: { summary: "The stored copy of certificate full, which other programs read, expires in 14m 0s." }

  - name: a CA with four weeks left, but not a day-long one at half of its life, or none
    interval: 1m
    input_series:
      - { series: 'certs_ca_not_before_timestamp_seconds{certificate="old"}', values: "-313200000x2" }
      - { series: 'certs_ca_expiry_timestamp_seconds{certificate="old"}', values: "2419200x2" }
      - { series: 'certs_ca_not_before_timestamp_seconds{certificate="young"}', values: "-31536000x2" }
      - { series: 'certs_ca_expiry_timestamp_seconds{certificate="young"}', values: "2678400x2" }
      - { series: 'certs_ca_not_before_timestamp_seconds{certificate="daily"}', values: "-43200x2" }
      - { series: 'certs_ca_expiry_timestamp_seconds{certificate="daily"}', values: "43200x2" }
      - { series: 'certs_ca_not_before_timestamp_seconds{certificate="unknown"}', values: "0x2" }
      - { series: 'certs_ca_expiry_timestamp_seconds{certificate="unknown"}', values: "0x2" }
    alert_rule_test:
      - alertname: LanebusCaNearExpiry
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, certificate: old }
            exp_annotations: { summary: "A CA of certificate old expires in 28d 0h 0m 0s." }

  - name: a month-long CA near its end, unless it is rolling over and a renewal is to come
    interval: 1m
    input_series:
      - { series: 'certs_ca_not_before_timestamp_seconds{certificate="rolling"}', values: "-2246400x2" }
      - { series: 'certs_ca_expiry_timestamp_seconds{certificate="rolling"}', values: "345600x2" }
      - { series: 'certs_ca_rollover_timestamp_seconds{certificate="rolling"}', values: "1x2" }
      - { series: 'certs_expiry_timestamp_seconds{certificate="rolling"}', values: "345600x2" }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="rolling"}', values: "30x2" }
    alert_rule_test:
      - { alertname: LanebusCaNearExpiry, eval_time: 0m }
      - alertname: LanebusCaNearExpiry
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, certificate: rolling }
            exp_annotations: { summary: "A CA of certificate rolling expires in 3d 23h 59m 0s." }

  - name: an issuer that keeps failing, but not one that fails briefly, is slow, or has signed for a later start
    interval: 1m
    input_series:
      - { series: 'certs_refresh_operations_total{certificate="failing",outcome="issuer_error"}', values: 0+1x70 }
      - { series: 'certs_refresh_operations_total{certificate="blip",outcome="issuer_error"}', values: 0+1x10 10x60 }
      - { series: 'pubsub_lane_consumer_call_age_seconds{lane_id="certs",consumer_id="refresher"}', values: 75x70 }
      - { series: 'certs_expiry_timestamp_seconds{certificate="ahead"}', values: 0x70 }
      - { series: 'certs_next_renewal_timestamp_seconds{certificate="ahead"}', values: 38800x70 }
    alert_rule_test:
      - { alertname: LanebusCertificateIssuerFailing, eval_time: 60m }
      - alertname: LanebusCertificateIssuerFailing
        eval_time: 61m
        exp_alerts:
          - exp_labels: { severity: warning, certificate: failing, outcome: issuer_error }
            exp_annotations: { summary: The issuer of certificate failing has been failing for an hour. }
      - { alertname: LanebusConsumerStuck, eval_time: 1m }
      - { alertname: LanebusCertificateRenewalOverdue, eval_time: 1m }

  - name: a CA that enters its last week
    interval: 1m
    input_series:
      - { series: 'certs_ca_not_before_timestamp_seconds{certificate="old"}', values: "-315000000x3" }
      - { series: 'certs_ca_expiry_timestamp_seconds{certificate="old"}', values: "604860x3" }
    alert_rule_test:
      - { alertname: LanebusCaAboutToExpire, eval_time: 1m }
      - alertname: LanebusCaAboutToExpire
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, certificate: old }
            exp_annotations: { summary: Certificate old is about to end with its CA. }

  - name: a rollover that is near, and one whose root is not pinned
    interval: 1m
    input_series:
      - { series: 'certs_ca_rollover_timestamp_seconds{certificate="near"}', values: "1728000x2" }
      - { series: 'certs_ca_rollover_timestamp_seconds{certificate="pinned"}', values: "77760000x2" }
      - { series: 'certs_ca_rollover_timestamp_seconds{certificate="none"}', values: "0x2" }
      - { series: 'certs_unpinned_cas_current{certificate="pinned"}', values: "1x2" }
      - { series: 'certs_unpinned_cas_current{certificate="near"}', values: "0x2" }
    alert_rule_test:
      - alertname: LanebusCaRolloverSoon
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: info, certificate: near }
            exp_annotations: { summary: "A new root will sign certificate near in 20d 0h 0m 0s." }
      - alertname: LanebusCaNotPinned
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, certificate: pinned }
            exp_annotations: { summary: "The issuer of certificate pinned has announced a root that is not pinned." }

  - name: scopes whose source has stopped answering
    interval: 1m
    input_series:
      - { series: 'scope_age_seconds{instance="stale"}', values: 0+60x6 }
      - { series: 'scope_age_seconds{instance="fresh"}', values: 59x6 }
    alert_rule_test:
      - { alertname: LanebusScopeStale, eval_time: 5m }
      - alertname: LanebusScopeStale
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: stale }
            exp_annotations: { summary: The access scopes were last known to be current 6m 0s ago. }

  - name: pull secrets that stay unreadable, and a resync that does not end
    interval: 1m
    input_series:
      - { series: 'pull_secrets_refused_current{instance="bad"}', values: 2x15 }
      - { series: 'pull_secrets_refused_current{instance="good"}', values: 2x5 0x10 }
      - { series: 'pull_secrets_resyncs_current{instance="bad"}', values: 1x15 }
      - { series: 'pull_secrets_resyncs_current{instance="good"}', values: 1x5 0x10 }
    alert_rule_test:
      - { alertname: LanebusPullSecretsUnreadable, eval_time: 14m }
      - alertname: LanebusPullSecretsUnreadable
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations: { summary: "Entries or bodies of pull secrets cannot be read, 2 in all." }
      - { alertname: LanebusPullSecretResyncStuck, eval_time: 14m }
      - alertname: LanebusPullSecretResyncStuck
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations: { summary: A cluster's resync of pull secrets has not finished. }

  - name: a stale watch with its cause, and objects left out, but not a watch that only lists again
    interval: 1m
    input_series:
      - { series: 'kubernetes_watch_stale{watch="namespaces", cause="expired"}', values: 0x5 }
      - { series: 'kubernetes_watch_stale{watch="serviceaccounts", cause="forbidden"}', values: 0 0 1x3 }
      - { series: 'kubernetes_watch_errors_total{watch="namespaces", cause="expired"}', values: 0+1x5 }
      - { series: 'kubernetes_watch_errors_total{watch="widgets", cause="invalid_object"}', values: 0 0 1x3 }
    alert_rule_test:
      - { alertname: LanebusKubernetesWatchStale, eval_time: 1m }
      - alertname: LanebusKubernetesWatchStale
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, watch: serviceaccounts, cause: forbidden }
            exp_annotations: { summary: "Watch serviceaccounts is stale, so revoked access may still be granted: forbidden." }
      - alertname: LanebusKubernetesObjectsInvalid
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, watch: widgets, cause: invalid_object }
            exp_annotations: { summary: Watch widgets has left out objects that it cannot decode. }

  - name: a readiness check that keeps failing, but not one that fails at the start
    interval: 1m
    input_series:
      - { series: 'readiness_check_passing{check="input"}', values: 0 0 1x8 }
      - { series: 'readiness_check_passing{check="standard input"}', values: 1 0x9 }
    alert_rule_test:
      - { alertname: LanebusNotReady, eval_time: 5m }
      - alertname: LanebusNotReady
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, check: standard input }
            exp_annotations: { summary: The readiness check "standard input" is failing. }

  - name: a bridge that stays disconnected, but not one that reconnects
    interval: 1m
    input_series:
      - { series: 'nats_connected{bridge="down"}', values: 1 0x5 }
      - { series: 'nats_connected{bridge="blip"}', values: 1 0 1 0 1 1 }
    alert_rule_test:
      - { alertname: LanebusNatsDisconnected, eval_time: 2m }
      - alertname: LanebusNatsDisconnected
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, bridge: down }
            exp_annotations: { summary: Bridge down has no connection to NATS. }

  - name: messages lost either way, but not old losses, echoes or redeliveries
    interval: 1m
    input_series:
      - { series: 'nats_export_unconfirmed_total{topic="t", subject="s"}', values: 0 0 20x10 }
      - { series: 'nats_export_unconfirmed_total{topic="t", subject="old"}', values: 7x12 }
      - { series: 'nats_import_messages_total{topic="t", subject="s", outcome="invalid"}', values: 0 0 1x10 }
      - { series: 'nats_import_messages_total{topic="t", subject="s", outcome="echo"}', values: 0+9x12 }
      - { series: 'nats_import_messages_total{topic="t", subject="s", outcome="returned"}', values: 0+9x12 }
    alert_rule_test:
      - alertname: LanebusNatsExportsUnconfirmed
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, topic: t, subject: s }
            exp_annotations: { summary: Events of t may not have reached subject s. }
      - { alertname: LanebusNatsExportsUnconfirmed, eval_time: 8m }
      - alertname: LanebusNatsImportsLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, topic: t, subject: s, outcome: invalid }
            exp_annotations: { summary: "Messages on s did not reach t: they were invalid." }
      - { alertname: LanebusNatsImportsLost, eval_time: 8m }

  - name: an import that gives up on a message, but not one that reads a delete marker
    interval: 1m
    input_series:
      - { series: 'nats_import_messages_total{topic="t", subject="s", outcome="failed"}', values: 0 0 1x3 }
      - { series: 'nats_import_messages_total{topic="t", subject="s", outcome="marker"}', values: 0+9x5 }
    alert_rule_test:
      - alertname: LanebusNatsImportsLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, topic: t, subject: s, outcome: failed }
            exp_annotations: { summary: "Messages on s did not reach t: they were failed." }

  - name: an import whose consumer stays lost, but not in a failover or with no connection
    interval: 1m
    input_series:
      - { series: 'nats_connected{bridge="up"}', values: 1x5 }
      - { series: 'nats_connected{bridge="down"}', values: 0x5 }
      - { series: 'nats_import_consumer_lost{bridge="up", topic="t", subject="gone"}', values: 0 1x4 }
      - { series: 'nats_import_consumer_lost{bridge="up", topic="t", subject="blip"}', values: 0 1 0 1 0 0 }
      - { series: 'nats_import_consumer_lost{bridge="down", topic="t", subject="s"}', values: 1x5 }
    alert_rule_test:
      - { alertname: LanebusNatsConsumerLost, eval_time: 2m }
      - alertname: LanebusNatsConsumerLost
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, bridge: up, topic: t, subject: gone }
            exp_annotations: { summary: The import of gone to t has lost its stream or consumer. }

  - name: a client whose messages are denied, but not one that is only reconnecting
    interval: 1m
    input_series:
      - { series: 'nats_client_errors_total{bridge="b", kind="denied"}', values: 0 0 3x10 }
      - { series: 'nats_client_errors_total{bridge="b", kind="other"}', values: 0+9x12 }
    alert_rule_test:
      - alertname: LanebusNatsClientErrors
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, bridge: b, kind: denied }
            exp_annotations: { summary: The client of bridge b reports denied errors. }
      - { alertname: LanebusNatsClientErrors, eval_time: 8m }
