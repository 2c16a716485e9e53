apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: epsilon
  labels:
    app.kubernetes.io/part-of: epsilon
spec:
  groups:
    - name: epsilon.policies
      rules:
        # Each read is a hit in L1, or a hit or a miss in L2. A ratio is judged only from one read a second.
        - alert: EpsilonHitRatioLow
          expr: |
            sum by (namespace, cache_cluster, policy) (rate(epsilon_hits_total[15m]))
            / (
              sum by (namespace, cache_cluster, policy) (rate(epsilon_hits_total{tier!="L3"}[15m]))
              + sum by (namespace, cache_cluster, policy) (rate(epsilon_misses_total{tier="L2"}[15m]))
              >= 1
            ) < 0.55
            unless on (namespace, cache_cluster, policy) epsilon_policy_info{mode="Bypass"}
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.cache_cluster }}: {{ or $labels.policy "(no policy)" }} hits {{ $value | humanizePercentage }} of its reads'
            runbook_url: docs/runbook.md#epsilonhitratiolow
        - alert: EpsilonL1HitRatioLow
          expr: |
            sum by (namespace, cache_cluster, policy) (rate(epsilon_hits_total{tier="L1"}[15m]))
            / (
              sum by (namespace, cache_cluster, policy) (
                rate(epsilon_hits_total{tier="L1"}[15m]) + rate(epsilon_misses_total{tier="L1"}[15m])
              ) >= 1
            ) < 0.20
          for: 15m
          labels: {severity: info}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.cache_cluster }}: {{ $labels.policy }} hits {{ $value | humanizePercentage }} of its reads in L1'
            runbook_url: docs/runbook.md#epsilonl1hitratiolow
        - alert: EpsilonL2HitRatioLow
          expr: |
            sum by (namespace, cache_cluster, policy) (rate(epsilon_hits_total{tier="L2"}[15m]))
            / (
              sum by (namespace, cache_cluster, policy) (
                rate(epsilon_hits_total{tier="L2"}[15m]) + rate(epsilon_misses_total{tier="L2"}[15m])
              ) >= 1
            ) < 0.35
            unless on (namespace, cache_cluster, policy) epsilon_policy_info{mode="Bypass"}
            unless on (namespace, cache_cluster, policy) epsilon_policy_info{tiers!~".*L2.*"}
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.cache_cluster }}: {{ or $labels.policy "(no policy)" }} hits {{ $value | humanizePercentage }} of its reads in L2'
            runbook_url: docs/runbook.md#epsilonl2hitratiolow
        # A value that leaves L2 for L3 is still in the cache, so only the lowest tier counts.
        - alert: EpsilonEvictionsHigh
          expr: |
            sum by (namespace, cache_cluster, policy) (
              increase(epsilon_evictions_total{tier="L3"}[1h])
              or ignoring (tier) increase(epsilon_evictions_total{tier="L2"}[1h])
            )
            / (sum by (namespace, cache_cluster, policy) (avg_over_time(epsilon_entries{tier="L2"}[5m])) > 0)
            > 0.05
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.cache_cluster }}: {{ or $labels.policy "(no policy)" }} evicted {{ $value | humanizePercentage }} of its entries in an hour'
            runbook_url: docs/runbook.md#epsilonevictionshigh
        - alert: EpsilonShadowMismatches
          expr: |
            sum by (namespace, cache_cluster, policy) (increase(epsilon_shadow_mismatches_total[30m]))
            / (sum by (namespace, cache_cluster, policy) (increase(epsilon_shadow_comparisons_total[30m])) >= 200)
            > 0.005
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.cache_cluster }}: {{ $value | humanizePercentage }} of the hits of {{ $labels.policy }} differ from the origin'
            runbook_url: docs/runbook.md#epsilonshadowmismatches
        - alert: EpsilonOriginFailing
          expr: max by (namespace, cache_cluster, policy) (epsilon_origin_breaker_open) == 1
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.cache_cluster }}: the origin of {{ $labels.policy }} fails'
            runbook_url: docs/runbook.md#epsilonoriginfailing
        - alert: EpsilonWarmUpFailed
          expr: max by (namespace, cache_cluster, policy) (epsilon_operator_warmup_failed) == 1
          labels: {severity: warning}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.cache_cluster }}: the last warm-up of {{ $labels.policy }} failed'
            runbook_url: docs/runbook.md#epsilonwarmupfailed

    - name: epsilon.clusters
      rules:
        - alert: EpsilonUnevictableMemoryHigh
          expr: max by (namespace, cache_cluster, pod) (epsilon_memory_unevictable_bytes / epsilon_memory_budget_bytes) > 0.80
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.pod }}: {{ $value | humanizePercentage }} of the memory budget may not be evicted'
            runbook_url: docs/runbook.md#epsilonunevictablememoryhigh
        # One is stuck, or one ended late, or an event did. The subtraction is inside `increase`, whose estimates for
        # two series can differ though they rose alike.
        - alert: EpsilonInvalidationSlow
          expr: |
            group by (namespace, cache_cluster) (
              max_over_time(epsilon_invalidation_pending_seconds[10m]) > 30
              or increase((epsilon_invalidation_delay_seconds_count - ignoring (le) epsilon_invalidation_delay_seconds_bucket{le="30.0"})[10m:1m]) > 0
              or increase((epsilon_events_delay_seconds_count - ignoring (le) epsilon_events_delay_seconds_bucket{le="30.0"})[10m:1m]) > 0
            )
          labels: {severity: warning}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.cache_cluster }}: an invalidation has taken more than 30 s'
            runbook_url: docs/runbook.md#epsiloninvalidationslow
        - alert: EpsilonPartitionsShortOfCopies
          expr: max by (namespace, cache_cluster) (epsilon_operator_partitions_short_of_copies) > 0
          for: 10m
          labels: {severity: critical}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.cache_cluster }}: {{ $value }} partitions are short of copies'
            runbook_url: docs/runbook.md#epsilonpartitionsshortofcopies
        # Damage that a node finds as it starts is counted before the first scrape, and so is no increase.
        - alert: EpsilonCorruption
          expr: |
            group by (namespace, cache_cluster, pod) (
              increase(epsilon_disk_corrupt_entries_total[1h]) > 0
              or (epsilon_disk_corrupt_entries_total > 0 unless epsilon_disk_corrupt_entries_total offset 1h)
            )
          labels: {severity: critical}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.pod }} has found corrupt data on its volume'
            runbook_url: docs/runbook.md#epsiloncorruption
        - alert: EpsilonDiskFailed
          expr: max by (namespace, cache_cluster, pod) (epsilon_disk_failed) == 1
          labels: {severity: critical}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.pod }} has lost its disk, and its writes are not durable'
            runbook_url: docs/runbook.md#epsilondiskfailed
        - alert: EpsilonAuditLinesDropped
          expr: max by (namespace, cache_cluster, pod) (increase(epsilon_audit_dropped_lines_total[15m])) > 0
          labels: {severity: warning}
          annotations:
            summary: '{{ $labels.namespace }}/{{ $labels.pod }} has dropped lines of its audit trail'
            runbook_url: docs/runbook.md#epsilonauditlinesdropped

    - name: epsilon.operator
      rules:
        - alert: EpsilonNoOperatorLeader
          expr: max by (namespace) (epsilon_operator_leader) == 0 or absent(epsilon_operator_leader)
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: No Epsilon operator leads, so nothing fails over
            runbook_url: docs/runbook.md#epsilonnooperatorleader
