# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: TallyhookRoleMissing fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_events_accepted_total', values: 0x20 }
      - { series: 'tallyhook_deliveries_pending', values: 0x20 }
    alert_rule_test:
      - alertname: TallyhookRoleMissing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: No producer, no scheduler or no deliverer is reporting.
              runbook: docs/runbook.md#tallyhookrolemissing
              runbook_url: http://localhost:8470/runbook#tallyhookrolemissing

  - name: TallyhookDisconnected fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_connected{server="redis",instance="a"}', values: 0x20 }
      - { series: 'tallyhook_connected{server="redis",instance="b"}', values: 1x20 }
    alert_rule_test:
      - alertname: TallyhookDisconnected
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: page, server: redis }
            exp_annotations:
              summary: A process cannot use redis.
              runbook: docs/runbook.md#tallyhookdisconnected
              runbook_url: http://localhost:8470/runbook#tallyhookdisconnected

  - name: TallyhookIntakeStopped fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_intake_stopped', values: 1x20 }
    alert_rule_test:
      - alertname: TallyhookIntakeStopped
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: Intake has stopped, and events wait in RabbitMQ.
              runbook: docs/runbook.md#tallyhookintakestopped
              runbook_url: http://localhost:8470/runbook#tallyhookintakestopped

  - name: TallyhookEventsBacklog fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_queue_messages{queue="events"}', values: 50000x20 }
      - { series: 'tallyhook_events_accepted_total', values: 0+600x20 }
    alert_rule_test:
      - alertname: TallyhookEventsBacklog
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: Over two minutes' worth of events wait to be numbered.
              runbook: docs/runbook.md#tallyhookeventsbacklog
              runbook_url: http://localhost:8470/runbook#tallyhookeventsbacklog

  - name: TallyhookDeliveriesLate fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_oldest_due_seconds', values: 90x20 }
    alert_rule_test:
      - alertname: TallyhookDeliveriesLate
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: Deliveries that could be sent wait for a deliverer.
              runbook: docs/runbook.md#tallyhookdeliverieslate
              runbook_url: http://localhost:8470/runbook#tallyhookdeliverieslate

  - name: TallyhookSchedulerLate fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_scheduler_lag_seconds_bucket{le="1"}', values: 0x20 }
      - { series: 'tallyhook_scheduler_lag_seconds_bucket{le="5"}', values: 0+10x20 }
      - { series: 'tallyhook_scheduler_lag_seconds_bucket{le="+Inf"}', values: 0+10x20 }
    alert_rule_test:
      - alertname: TallyhookSchedulerLate
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations:
              summary: Retries fire over a second late.
              runbook: docs/runbook.md#tallyhookschedulerlate
              runbook_url: http://localhost:8470/runbook#tallyhookschedulerlate

  - name: TallyhookMostEndpointsDown fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_breakers_open', values: 80x20 }
      - { series: 'tallyhook_subscriptions{status="active"}', values: 100x20 }
    alert_rule_test:
      - alertname: TallyhookMostEndpointsDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: Most endpoints seem to be down at once.
              runbook: docs/runbook.md#tallyhookmostendpointsdown
              runbook_url: http://localhost:8470/runbook#tallyhookmostendpointsdown

  - name: TallyhookHistoryTrimmedEarly fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_history_trimmed_total{cause="memory"}', values: 0+100x20 }
    alert_rule_test:
      - alertname: TallyhookHistoryTrimmedEarly
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations:
              summary: History goes before its retention, for want of memory.
              runbook: docs/runbook.md#tallyhookhistorytrimmedearly
              runbook_url: http://localhost:8470/runbook#tallyhookhistorytrimmedearly

  - name: TallyhookEventsRejected fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_events_rejected_total{cause="not_json"}', values: 0+1x20 }
    alert_rule_test:
      - alertname: TallyhookEventsRejected
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: ticket, cause: not_json }
            exp_annotations:
              summary: Events are being rejected as not_json.
              runbook: docs/runbook.md#tallyhookeventsrejected
              runbook_url: http://localhost:8470/runbook#tallyhookeventsrejected

  - name: one customer's dead endpoint, with most of the traffic, fires nothing
    interval: 1m
    input_series:
      - { series: 'tallyhook_events_accepted_total', values: 0+6000x60 }
      - { series: 'tallyhook_events_rejected_total{cause="not_json"}', values: 0x60 }
      - { series: 'tallyhook_attempts_total{dialect="standard",outcome="timeout"}', values: 0+5000x60 }
      - { series: 'tallyhook_deliveries_skipped_total', values: 0+1000x60 }
      - { series: 'tallyhook_deliveries_pending', values: 0+5000x60 }
      - { series: 'tallyhook_deliveries_waiting', values: 0+50x60 }
      - { series: 'tallyhook_breakers_open', values: 1x60 }
      - { series: 'tallyhook_subscriptions{status="active"}', values: 1x60 }
      - { series: 'tallyhook_deliverer_slots', values: 8192x60 }
      - { series: 'tallyhook_oldest_due_seconds', values: 0x60 }
      - { series: 'tallyhook_intake_stopped', values: 0x60 }
      - { series: 'tallyhook_connected{server="redis"}', values: 1x60 }
      - { series: 'tallyhook_queue_messages{queue="events"}', values: 5x60 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 45m, exp_samples: [] }

  - name: TallyhookArchiveBehind fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_archive_lag_seconds', values: 0+60x20 }
    alert_rule_test:
      - alertname: TallyhookArchiveBehind
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: The archive is over two minutes behind, and Redis holds what it lacks.
              runbook: docs/runbook.md#tallyhookarchivebehind
              runbook_url: http://localhost:8470/runbook#tallyhookarchivebehind

  - name: TallyhookArchiveBehind stays quiet
    interval: 1m
    input_series:
      - { series: 'tallyhook_archive_lag_seconds', values: 1x20 }
    alert_rule_test:
      - { alertname: TallyhookArchiveBehind, eval_time: 15m }

  - name: TallyhookArchiveNotExpiring fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_archive_oldest_day_seconds', values: 200000x20 }
      - { series: 'tallyhook_archive_retention_seconds', values: 86400x20 }
    alert_rule_test:
      - alertname: TallyhookArchiveNotExpiring
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations:
              summary: The archive's oldest day should have been dropped hours ago.
              runbook: docs/runbook.md#tallyhookarchivenotexpiring
              runbook_url: http://localhost:8470/runbook#tallyhookarchivenotexpiring

  - name: TallyhookArchiveNotExpiring stays quiet
    interval: 1m
    input_series:
      - { series: 'tallyhook_archive_oldest_day_seconds', values: 86000x20 }
      - { series: 'tallyhook_archive_retention_seconds', values: 86400x20 }
    alert_rule_test:
      - { alertname: TallyhookArchiveNotExpiring, eval_time: 15m }

  - name: TallyhookArchiveGrowing fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_archive_size_bytes', values: 50000000000x1400 200000000000x100 }
    alert_rule_test:
      - alertname: TallyhookArchiveGrowing
        eval_time: 1470m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations:
              summary: The archive is over 100 GB, and has doubled in a day.
              runbook: docs/runbook.md#tallyhookarchivegrowing
              runbook_url: http://localhost:8470/runbook#tallyhookarchivegrowing

  - name: TallyhookArchiveGrowing stays quiet
    interval: 1m
    input_series:
      - { series: 'tallyhook_archive_size_bytes', values: 200000000000x1500 }
    alert_rule_test:
      - { alertname: TallyhookArchiveGrowing, eval_time: 1470m }

  - name: TallyhookManyParked fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_deliveries_parked', values: 20000000x20 }
    alert_rule_test:
      - alertname: TallyhookManyParked
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations:
              summary: Over ten million deliveries are parked.
              runbook: docs/runbook.md#tallyhookmanyparked
              runbook_url: http://localhost:8470/runbook#tallyhookmanyparked

  - name: TallyhookManyParked stays quiet
    interval: 1m
    input_series:
      - { series: 'tallyhook_deliveries_parked', values: 1000x20 }
    alert_rule_test:
      - { alertname: TallyhookManyParked, eval_time: 15m }

  - name: TallyhookArchiveIncomplete fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_archive_refused_total', values: 0x5 1x15 }
      - { series: 'tallyhook_archive_rewinds_total', values: 0x20 }
    alert_rule_test:
      - alertname: TallyhookArchiveIncomplete
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations:
              summary: PostgreSQL refused rows, or Redis went back in time.
              runbook: docs/runbook.md#tallyhookarchiveincomplete
              runbook_url: http://localhost:8470/runbook#tallyhookarchiveincomplete

  - name: TallyhookArchiveIncomplete stays quiet
    interval: 1m
    input_series:
      - { series: 'tallyhook_archive_refused_total', values: 0x20 }
      - { series: 'tallyhook_archive_rewinds_total', values: 0x20 }
    alert_rule_test:
      - { alertname: TallyhookArchiveIncomplete, eval_time: 15m }

  - name: TallyhookRedisUnprotected fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_partitions_unprotected', values: 0x5 1x15 }
    alert_rule_test:
      - alertname: TallyhookRedisUnprotected
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: Redis has the only copy of the latest events and changes.
              runbook: docs/runbook.md#tallyhookredisunprotected
              runbook_url: http://localhost:8470/runbook#tallyhookredisunprotected

  - name: TallyhookRedisUnprotected stays quiet
    interval: 1m
    input_series:
      - { series: 'tallyhook_partitions_unprotected', values: 0x20 }
    alert_rule_test:
      - { alertname: TallyhookRedisUnprotected, eval_time: 15m }

  - name: TallyhookArchiveWentBack fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_archive_behind', values: 0x5 1x15 }
    alert_rule_test:
      - alertname: TallyhookArchiveWentBack
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: PostgreSQL lacks what it had confirmed.
              runbook: docs/runbook.md#tallyhookarchivewentback
              runbook_url: http://localhost:8470/runbook#tallyhookarchivewentback

  - name: TallyhookArchiveWentBack stays quiet
    interval: 1m
    input_series:
      - { series: 'tallyhook_archive_behind', values: 0x20 }
    alert_rule_test:
      - { alertname: TallyhookArchiveWentBack, eval_time: 15m }

  - name: TallyhookRecoveryStuck fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_partitions_recovering', values: 0x5 1x15 }
    alert_rule_test:
      - alertname: TallyhookRecoveryStuck
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: Redis has not been recovered after two minutes.
              runbook: docs/runbook.md#tallyhookrecoverystuck
              runbook_url: http://localhost:8470/runbook#tallyhookrecoverystuck

  - name: TallyhookRecoveryStuck stays quiet
    interval: 1m
    input_series:
      - { series: 'tallyhook_partitions_recovering', values: 0x20 }
    alert_rule_test:
      - { alertname: TallyhookRecoveryStuck, eval_time: 15m }

  - name: TallyhookNumbersSkipped fires
    interval: 1m
    input_series:
      - { series: 'tallyhook_holes_total', values: 0x5 1x15 }
    alert_rule_test:
      - alertname: TallyhookNumbersSkipped
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations:
              summary: Subscriptions have skipped numbers after a loss of Redis.
              runbook: docs/runbook.md#tallyhooknumbersskipped
              runbook_url: http://localhost:8470/runbook#tallyhooknumbersskipped

  - name: TallyhookNumbersSkipped stays quiet
    interval: 1m
    input_series:
      - { series: 'tallyhook_holes_total', values: 0x20 }
    alert_rule_test:
      - { alertname: TallyhookNumbersSkipped, eval_time: 15m }

  - name: TallyhookOutboxStuck fires for an old row
    interval: 1m
    input_series:
      - { series: 'tallyhook_outbox_oldest_row_seconds', values: 0x5 60+60x15 }
      - { series: 'tallyhook_outbox_failing', values: 0x20 }
    alert_rule_test:
      - alertname: TallyhookOutboxStuck
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: Rows wait in the outbox, or it cannot be read.
              runbook: docs/runbook.md#tallyhookoutboxstuck
              runbook_url: http://localhost:8470/runbook#tallyhookoutboxstuck

  - name: TallyhookOutboxStuck fires while its database is away
    interval: 1m
    input_series:
      - { series: 'tallyhook_outbox_oldest_row_seconds', values: 0x20 }
      - { series: 'tallyhook_outbox_failing', values: 0x5 1x15 }
    alert_rule_test:
      - alertname: TallyhookOutboxStuck
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: Rows wait in the outbox, or it cannot be read.
              runbook: docs/runbook.md#tallyhookoutboxstuck
              runbook_url: http://localhost:8470/runbook#tallyhookoutboxstuck

  - name: TallyhookOutboxStuck stays quiet
    interval: 1m
    input_series:
      - { series: 'tallyhook_outbox_oldest_row_seconds', values: 0x13 300 0x6 }
      - { series: 'tallyhook_outbox_failing', values: 0x14 1 0x5 }
    alert_rule_test:
      - { alertname: TallyhookOutboxStuck, eval_time: 15m }

  - name: A pause pages only as a reminder
    interval: 1m
    input_series:
      - { series: 'tallyhook_paused', values: 1x40 }
      - { series: 'tallyhook_intake_stopped', values: 1x40 }
      - { series: 'tallyhook_queue_messages{queue="events"}', values: 5000x40 }
    alert_rule_test:
      - { alertname: TallyhookIntakeStopped, eval_time: 35m, exp_alerts: [] }
      - { alertname: TallyhookEventsBacklog, eval_time: 35m, exp_alerts: [] }
      - { alertname: TallyhookStillPaused, eval_time: 20m, exp_alerts: [] }
      - alertname: TallyhookStillPaused
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: All sending has been paused for half an hour.
              runbook: docs/runbook.md#tallyhookstillpaused
              runbook_url: http://localhost:8470/runbook#tallyhookstillpaused

  - name: A runbook link starts with the external label
    interval: 1m
    external_labels: { tallyhook_url: "https://hooks.example.com" }
    input_series:
      - { series: 'tallyhook_paused', values: 1x40 }
    alert_rule_test:
      - alertname: TallyhookStillPaused
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: All sending has been paused for half an hour.
              runbook: docs/runbook.md#tallyhookstillpaused
              runbook_url: https://hooks.example.com/runbook#tallyhookstillpaused
