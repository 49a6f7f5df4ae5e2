# None fires for one customer's failing endpoint. Each links to its entry in the runbook, which the api role serves at
# the address in the external label tallyhook_url.
groups:
  - name: tallyhook
    rules:
      - alert: TallyhookRoleMissing
        expr: absent(tallyhook_events_accepted_total) or absent(tallyhook_deliveries_pending) or absent(tallyhook_deliverer_slots)
        for: 3m
        labels: { severity: page }
        annotations:
          summary: "No producer, no scheduler or no deliverer is reporting."
          runbook: docs/runbook.md#tallyhookrolemissing
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookrolemissing'

      - alert: TallyhookDisconnected
        expr: min by (server) (tallyhook_connected) == 0
        for: 3m
        labels: { severity: page }
        annotations:
          summary: "A process cannot use {{ $labels.server }}."
          runbook: docs/runbook.md#tallyhookdisconnected
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookdisconnected'

      - alert: TallyhookIntakeStopped
        expr: max(max_over_time(tallyhook_intake_stopped[2m])) > 0 unless on () max(tallyhook_paused) > 0
        for: 5m
        labels: { severity: page }
        annotations:
          summary: "Intake has stopped, and events wait in RabbitMQ."
          runbook: docs/runbook.md#tallyhookintakestopped
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookintakestopped'

      - alert: TallyhookEventsBacklog
        expr: max(tallyhook_queue_messages{queue="events"}) > 1000 + 120 * (sum(rate(tallyhook_events_accepted_total[5m])) or vector(0)) unless on () max(tallyhook_paused) > 0
        for: 5m
        labels: { severity: page }
        annotations:
          summary: "Over two minutes' worth of events wait to be numbered."
          runbook: docs/runbook.md#tallyhookeventsbacklog
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookeventsbacklog'

      - alert: TallyhookOutboxStuck
        expr: max(tallyhook_outbox_oldest_row_seconds) > 60 or max(tallyhook_outbox_failing) > 0
        for: 3m
        labels: { severity: page }
        annotations:
          summary: "Rows wait in the outbox, or it cannot be read."
          runbook: docs/runbook.md#tallyhookoutboxstuck
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookoutboxstuck'

      - alert: TallyhookDeliveriesLate
        expr: max(tallyhook_oldest_due_seconds) > 30
        for: 5m
        labels: { severity: page }
        annotations:
          summary: "Deliveries that could be sent wait for a deliverer."
          runbook: docs/runbook.md#tallyhookdeliverieslate
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookdeliverieslate'

      - alert: TallyhookStillPaused
        expr: max(tallyhook_paused) > 0
        for: 30m
        labels: { severity: page }
        annotations:
          summary: "All sending has been paused for half an hour."
          runbook: docs/runbook.md#tallyhookstillpaused
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookstillpaused'

      - alert: TallyhookSchedulerLate
        expr: histogram_quantile(0.9, sum by (le) (rate(tallyhook_scheduler_lag_seconds_bucket[5m]))) > 1
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "Retries fire over a second late."
          runbook: docs/runbook.md#tallyhookschedulerlate
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookschedulerlate'

      - alert: TallyhookMostEndpointsDown
        expr: max(tallyhook_breakers_open) >= 20 and max(tallyhook_breakers_open) > 0.5 * max(tallyhook_subscriptions{status="active"}) unless on () max(tallyhook_paused) > 0
        for: 5m
        labels: { severity: page }
        annotations:
          summary: "Most endpoints seem to be down at once."
          runbook: docs/runbook.md#tallyhookmostendpointsdown
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookmostendpointsdown'

      - alert: TallyhookHistoryTrimmedEarly
        expr: sum(increase(tallyhook_history_trimmed_total{cause="memory"}[10m])) > 0
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "History goes before its retention, for want of memory."
          runbook: docs/runbook.md#tallyhookhistorytrimmedearly
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookhistorytrimmedearly'

      - alert: TallyhookEventsRejected
        expr: sum by (cause) (increase(tallyhook_events_rejected_total[15m])) > 0
        for: 1m
        labels: { severity: ticket }
        annotations:
          summary: "Events are being rejected as {{ $labels.cause }}."
          runbook: docs/runbook.md#tallyhookeventsrejected
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookeventsrejected'

      - alert: TallyhookArchiveBehind
        expr: max(tallyhook_archive_lag_seconds) > 120
        for: 5m
        labels: { severity: page }
        annotations:
          summary: "The archive is over two minutes behind, and Redis holds what it lacks."
          runbook: docs/runbook.md#tallyhookarchivebehind
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookarchivebehind'

      - alert: TallyhookArchiveNotExpiring
        expr: max(tallyhook_archive_oldest_day_seconds - tallyhook_archive_retention_seconds) > 6 * 3600
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "The archive's oldest day should have been dropped hours ago."
          runbook: docs/runbook.md#tallyhookarchivenotexpiring
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookarchivenotexpiring'

      - alert: TallyhookArchiveGrowing
        expr: max(tallyhook_archive_size_bytes) > 100e9 and max(tallyhook_archive_size_bytes) > 2 * max(tallyhook_archive_size_bytes offset 1d)
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "The archive is over 100 GB, and has doubled in a day."
          runbook: docs/runbook.md#tallyhookarchivegrowing
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookarchivegrowing'

      - alert: TallyhookManyParked
        expr: max(tallyhook_deliveries_parked) > 10e6 unless on () max(tallyhook_paused) > 0
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "Over ten million deliveries are parked."
          runbook: docs/runbook.md#tallyhookmanyparked
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookmanyparked'

      - alert: TallyhookArchiveIncomplete
        expr: sum(increase(tallyhook_archive_refused_total[1h])) + sum(increase(tallyhook_archive_rewinds_total[1h])) > 0
        for: 1m
        labels: { severity: ticket }
        annotations:
          summary: "PostgreSQL refused rows, or Redis went back in time."
          runbook: docs/runbook.md#tallyhookarchiveincomplete
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookarchiveincomplete'

      - alert: TallyhookRedisUnprotected
        expr: max(tallyhook_partitions_unprotected) > 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "Redis has the only copy of the latest events and changes."
          runbook: docs/runbook.md#tallyhookredisunprotected
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookredisunprotected'

      - alert: TallyhookArchiveWentBack
        expr: max(tallyhook_archive_behind) > 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "PostgreSQL lacks what it had confirmed."
          runbook: docs/runbook.md#tallyhookarchivewentback
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookarchivewentback'

      - alert: TallyhookRecoveryStuck
        expr: max(tallyhook_partitions_recovering) > 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "Redis has not been recovered after two minutes."
          runbook: docs/runbook.md#tallyhookrecoverystuck
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhookrecoverystuck'

      - alert: TallyhookNumbersSkipped
        expr: sum(increase(tallyhook_holes_total[1h])) > 0
        for: 1m
        labels: { severity: ticket }
        annotations:
          summary: "Subscriptions have skipped numbers after a loss of Redis."
          runbook: docs/runbook.md#tallyhooknumbersskipped
          runbook_url: '{{ or $externalLabels.tallyhook_url "http://localhost:8470" }}/runbook#tallyhooknumbersskipped'
