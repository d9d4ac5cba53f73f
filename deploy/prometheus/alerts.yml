# Example thresholds: fit them to your load.
groups:
  - name: dagnats
    rules:
      - alert: DagNatsUnreachable
        expr: max by (job) (up{job="dagnats"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No bridge answers, or NATS is away.

      - alert: DagNatsShardsUnowned
        expr: dagnats_shards_unowned > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} shards have no orchestrator, so their runs stand still."

      - alert: DagNatsNoTimer
        expr: dagnats_processes{role="timer"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No timer process answers, so sleeps, limits and triggers stand still.

      - alert: DagNatsShardLagging
        expr: dagnats_shard_lag_events > 5000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} is {{ $value }} events behind."

      - alert: DagNatsQueueUnserved
        expr: dagnats_tasks_waiting > 0 and dagnats_tasks_running == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No worker takes the tasks of {{ $labels.queue }}."

      - alert: DagNatsQueueGrowing
        expr: dagnats_tasks_waiting > 1000 and deriv(dagnats_tasks_waiting[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The workers of {{ $labels.queue }} do not keep up."

      - alert: DagNatsTimersLate
        expr: histogram_quantile(0.99, rate(dagnats_timer_lateness_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than one timer in a hundred is over a second late.

      - alert: DagNatsRunsFailing
        expr: |
          sum without (status) (rate(dagnats_runs_ended_total{status!~"completed|cancelled"}[10m]))
            / sum without (status) (rate(dagnats_runs_ended_total[10m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the runs of {{ $labels.workflow }} fail."

      - alert: DagNatsDeadLetters
        expr: increase(dagnats_dead_letters_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: There are new dead letters. `dagnats dlq list` shows them.

      - alert: DagNatsProcessRestarting
        expr: changes(dagnats_process_start_time_seconds[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.role }} on {{ $labels.node }} keeps restarting."
