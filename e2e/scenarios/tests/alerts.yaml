# Cases for `promtool test rules`. Each has series just past the threshold, which fire, beside some that must not. A
# sample is a minute, and a check with no `exp_alerts` expects silence.
rule_files: [rules.json]
tests:
  - name: a read counts once, whichever tiers it passes
    interval: 1m
    input_series:
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="low", tier="L1"}', values: 0+100x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="low", tier="L1"}', values: 0+900x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="low", tier="L2"}', values: 0+340x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="low", tier="L2"}', values: 0+560x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="low", tier="L3"}', values: 0+100x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="low", tier="L3"}', values: 0+460x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="fine", tier="L1"}', values: 0+100x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="fine", tier="L1"}', values: 0+900x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="fine", tier="L2"}', values: 0+100x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="fine", tier="L2"}', values: 0+800x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="fine", tier="L3"}', values: 0+360x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="fine", tier="L3"}', values: 0+440x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", tier="L2"}', values: 0+0x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", tier="L2"}', values: 0+100x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="idle", tier="L2"}', values: 0+0x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="idle", tier="L2"}', values: 0+50x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="bypassed", tier="L2"}', values: 0+0x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="bypassed", tier="L2"}', values: 0+1000x40}
      - {series: 'epsilon_policy_info{namespace="web", cache_cluster="shop", policy="bypassed", mode="Bypass", tiers="L2"}', values: 1x40}
    alert_rule_test:
      - {alertname: EpsilonHitRatioLow, eval_time: 10m}
      - alertname: EpsilonHitRatioLow
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop, policy: low}
            exp_annotations:
              summary: 'web/shop: low hits 54% of its reads'
              runbook_url: docs/runbook.md#epsilonhitratiolow
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop}
            exp_annotations:
              summary: 'web/shop: (no policy) hits 0% of its reads'
              runbook_url: docs/runbook.md#epsilonhitratiolow

  - name: L1 is judged over all nodes
    interval: 1m
    input_series:
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="low", tier="L1"}', values: 0+190x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="low", tier="L1"}', values: 0+810x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="fine", tier="L1", pod="shop-0"}', values: 0+0x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="fine", tier="L1", pod="shop-0"}', values: 0+500x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="fine", tier="L1", pod="shop-1"}', values: 0+210x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="fine", tier="L1", pod="shop-1"}', values: 0+290x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="idle", tier="L1"}', values: 0+0x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="idle", tier="L1"}', values: 0+50x40}
    alert_rule_test:
      - {alertname: EpsilonL1HitRatioLow, eval_time: 10m}
      - alertname: EpsilonL1HitRatioLow
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: info, namespace: web, cache_cluster: shop, policy: low}
            exp_annotations:
              summary: 'web/shop: low hits 19% of its reads in L1'
              runbook_url: docs/runbook.md#epsilonl1hitratiolow

  - name: L2 is not judged where it is not meant to hold keys
    interval: 1m
    input_series:
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="low", tier="L2"}', values: 0+340x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="low", tier="L2"}', values: 0+660x40}
      - {series: 'epsilon_policy_info{namespace="web", cache_cluster="shop", policy="low", mode="Enabled", tiers="L1,L2"}', values: 1x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="fine", tier="L2"}', values: 0+360x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="fine", tier="L2"}', values: 0+640x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="idle", tier="L2"}', values: 0+0x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="idle", tier="L2"}', values: 0+50x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="disk", tier="L2"}', values: 0+0x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="disk", tier="L2"}', values: 0+1000x40}
      - {series: 'epsilon_policy_info{namespace="web", cache_cluster="shop", policy="disk", mode="Enabled", tiers="L3"}', values: 1x40}
      - {series: 'epsilon_hits_total{namespace="web", cache_cluster="shop", policy="bypassed", tier="L2"}', values: 0+0x40}
      - {series: 'epsilon_misses_total{namespace="web", cache_cluster="shop", policy="bypassed", tier="L2"}', values: 0+1000x40}
      - {series: 'epsilon_policy_info{namespace="web", cache_cluster="shop", policy="bypassed", mode="Bypass", tiers="L2"}', values: 1x40}
    alert_rule_test:
      - {alertname: EpsilonL2HitRatioLow, eval_time: 10m}
      - alertname: EpsilonL2HitRatioLow
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop, policy: low}
            exp_annotations:
              summary: 'web/shop: low hits 34% of its reads in L2'
              runbook_url: docs/runbook.md#epsilonl2hitratiolow

  - name: only what leaves the lowest tier is evicted
    interval: 1m
    input_series:
      - {series: 'epsilon_entries{namespace="web", cache_cluster="shop", policy="tight", tier="L2"}', values: 6000x90}
      - {series: 'epsilon_evictions_total{namespace="web", cache_cluster="shop", policy="tight", tier="L2"}', values: 0+6x90}
      - {series: 'epsilon_entries{namespace="web", cache_cluster="shop", policy="full-disk", tier="L2"}', values: 6000x90}
      - {series: 'epsilon_evictions_total{namespace="web", cache_cluster="shop", policy="full-disk", tier="L2"}', values: 0+900x90}
      - {series: 'epsilon_evictions_total{namespace="web", cache_cluster="shop", policy="full-disk", tier="L3"}', values: 0+7x90}
      - {series: 'epsilon_entries{namespace="web", cache_cluster="shop", policy="fine", tier="L2"}', values: 6000x90}
      - {series: 'epsilon_evictions_total{namespace="web", cache_cluster="shop", policy="fine", tier="L1"}', values: 0+900x90}
      - {series: 'epsilon_evictions_total{namespace="web", cache_cluster="shop", policy="fine", tier="L2"}', values: 0+4x90}
      - {series: 'epsilon_entries{namespace="web", cache_cluster="shop", policy="spilling", tier="L2"}', values: 6000x90}
      - {series: 'epsilon_evictions_total{namespace="web", cache_cluster="shop", policy="spilling", tier="L2"}', values: 0+900x90}
      - {series: 'epsilon_evictions_total{namespace="web", cache_cluster="shop", policy="spilling", tier="L3"}', values: 0+0x90}
    alert_rule_test:
      - {alertname: EpsilonEvictionsHigh, eval_time: 30m}
      - alertname: EpsilonEvictionsHigh
        eval_time: 85m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop, policy: tight}
            exp_annotations:
              summary: 'web/shop: tight evicted 6% of its entries in an hour'
              runbook_url: docs/runbook.md#epsilonevictionshigh
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop, policy: full-disk}
            exp_annotations:
              summary: 'web/shop: full-disk evicted 7% of its entries in an hour'
              runbook_url: docs/runbook.md#epsilonevictionshigh

  - name: a few comparisons prove nothing
    interval: 1m
    input_series:
      - {series: 'epsilon_shadow_comparisons_total{namespace="web", cache_cluster="shop", policy="stale"}', values: 0+1000x40}
      - {series: 'epsilon_shadow_mismatches_total{namespace="web", cache_cluster="shop", policy="stale"}', values: 0+6x40}
      - {series: 'epsilon_shadow_comparisons_total{namespace="web", cache_cluster="shop", policy="fine"}', values: 0+1000x40}
      - {series: 'epsilon_shadow_mismatches_total{namespace="web", cache_cluster="shop", policy="fine"}', values: 0+4x40}
      - {series: 'epsilon_shadow_comparisons_total{namespace="web", cache_cluster="shop", policy="idle"}', values: 0+5x40}
      - {series: 'epsilon_shadow_mismatches_total{namespace="web", cache_cluster="shop", policy="idle"}', values: 0+5x40}
    alert_rule_test:
      - {alertname: EpsilonShadowMismatches, eval_time: 3m}
      - alertname: EpsilonShadowMismatches
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop, policy: stale}
            exp_annotations:
              summary: 'web/shop: 0.6% of the hits of stale differ from the origin'
              runbook_url: docs/runbook.md#epsilonshadowmismatches

  - name: a breaker that soon closes is no alarm
    interval: 1m
    input_series:
      - {series: 'epsilon_origin_breaker_open{namespace="web", cache_cluster="shop", policy="down"}', values: 1x10}
      - {series: 'epsilon_origin_breaker_open{namespace="web", cache_cluster="shop", policy="blip"}', values: 0x6 1x3}
    alert_rule_test:
      - {alertname: EpsilonOriginFailing, eval_time: 3m}
      - alertname: EpsilonOriginFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop, policy: down}
            exp_annotations:
              summary: 'web/shop: the origin of down fails'
              runbook_url: docs/runbook.md#epsilonoriginfailing

  - name: a failed warm-up stands until one succeeds
    interval: 1m
    input_series:
      - {series: 'epsilon_operator_warmup_failed{namespace="web", cache_cluster="shop", policy="products"}', values: 0 1 1 0}
    alert_rule_test:
      - {alertname: EpsilonWarmUpFailed, eval_time: 0m}
      - alertname: EpsilonWarmUpFailed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop, policy: products}
            exp_annotations:
              summary: 'web/shop: the last warm-up of products failed'
              runbook_url: docs/runbook.md#epsilonwarmupfailed
      - {alertname: EpsilonWarmUpFailed, eval_time: 3m}

  - name: one full node is enough
    interval: 1m
    input_series:
      - {series: 'epsilon_memory_unevictable_bytes{namespace="web", cache_cluster="shop", pod="shop-0"}', values: 81x10}
      - {series: 'epsilon_memory_budget_bytes{namespace="web", cache_cluster="shop", pod="shop-0"}', values: 100x10}
      - {series: 'epsilon_memory_unevictable_bytes{namespace="web", cache_cluster="shop", pod="shop-1"}', values: 79x10}
      - {series: 'epsilon_memory_budget_bytes{namespace="web", cache_cluster="shop", pod="shop-1"}', values: 100x10}
    alert_rule_test:
      - {alertname: EpsilonUnevictableMemoryHigh, eval_time: 3m}
      - alertname: EpsilonUnevictableMemoryHigh
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop, pod: shop-0}
            exp_annotations:
              summary: 'web/shop-0: 81% of the memory budget may not be evicted'
              runbook_url: docs/runbook.md#epsilonunevictablememoryhigh

  - name: an invalidation is stuck, then one ends late, then an event does
    interval: 1m
    input_series:
      - {series: 'epsilon_invalidation_pending_seconds{namespace="web", cache_cluster="shop"}', values: 0 29 0 31 0x60}
      - {series: 'epsilon_invalidation_delay_seconds_count{namespace="web", cache_cluster="shop"}', values: 5x19 6x14 10006+10000x30}
      - {series: 'epsilon_invalidation_delay_seconds_bucket{namespace="web", cache_cluster="shop", le="30.0"}', values: 5x19 5x14 10005+10000x30}
      - {series: 'epsilon_events_delay_seconds_count{namespace="web", cache_cluster="shop", source="catalog"}', values: 0x49 1x15}
      - {series: 'epsilon_events_delay_seconds_bucket{namespace="web", cache_cluster="shop", source="catalog", le="30.0"}', values: 0x65}
    alert_rule_test:
      - {alertname: EpsilonInvalidationSlow, eval_time: 2m}
      - alertname: EpsilonInvalidationSlow
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop}
            exp_annotations:
              summary: 'web/shop: an invalidation has taken more than 30 s'
              runbook_url: docs/runbook.md#epsiloninvalidationslow
      - {alertname: EpsilonInvalidationSlow, eval_time: 18m}
      - alertname: EpsilonInvalidationSlow
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop}
            exp_annotations:
              summary: 'web/shop: an invalidation has taken more than 30 s'
              runbook_url: docs/runbook.md#epsiloninvalidationslow
      - {alertname: EpsilonInvalidationSlow, eval_time: 40m}
      - alertname: EpsilonInvalidationSlow
        eval_time: 52m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop}
            exp_annotations:
              summary: 'web/shop: an invalidation has taken more than 30 s'
              runbook_url: docs/runbook.md#epsiloninvalidationslow
      - {alertname: EpsilonInvalidationSlow, eval_time: 64m}

  - name: a failover that is soon repaired is no alarm
    interval: 1m
    input_series:
      - {series: 'epsilon_operator_partitions_short_of_copies{namespace="web", cache_cluster="shop"}', values: 85x8 0 12x15}
    alert_rule_test:
      - {alertname: EpsilonPartitionsShortOfCopies, eval_time: 8m}
      - {alertname: EpsilonPartitionsShortOfCopies, eval_time: 15m}
      - alertname: EpsilonPartitionsShortOfCopies
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: web, cache_cluster: shop}
            exp_annotations:
              summary: 'web/shop: 12 partitions are short of copies'
              runbook_url: docs/runbook.md#epsilonpartitionsshortofcopies

  - name: corruption is found at the start, or later
    interval: 1m
    input_series:
      - {series: 'epsilon_disk_corrupt_entries_total{namespace="web", cache_cluster="shop", pod="shop-0"}', values: 1x90}
      - {series: 'epsilon_disk_corrupt_entries_total{namespace="web", cache_cluster="shop", pod="shop-1"}', values: 0x79 3x10}
    alert_rule_test:
      - alertname: EpsilonCorruption
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: web, cache_cluster: shop, pod: shop-0}
            exp_annotations:
              summary: 'web/shop-0 has found corrupt data on its volume'
              runbook_url: docs/runbook.md#epsiloncorruption
      - {alertname: EpsilonCorruption, eval_time: 70m}
      - alertname: EpsilonCorruption
        eval_time: 85m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: web, cache_cluster: shop, pod: shop-1}
            exp_annotations:
              summary: 'web/shop-1 has found corrupt data on its volume'
              runbook_url: docs/runbook.md#epsiloncorruption

  - name: a disk fails
    interval: 1m
    input_series:
      - {series: 'epsilon_disk_failed{namespace="web", cache_cluster="shop", pod="shop-0"}', values: 0 1}
    alert_rule_test:
      - {alertname: EpsilonDiskFailed, eval_time: 0m}
      - alertname: EpsilonDiskFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: web, cache_cluster: shop, pod: shop-0}
            exp_annotations:
              summary: 'web/shop-0 has lost its disk, and its writes are not durable'
              runbook_url: docs/runbook.md#epsilondiskfailed

  - name: audit lines are dropped once
    interval: 1m
    input_series:
      - {series: 'epsilon_audit_dropped_lines_total{namespace="web", cache_cluster="shop", pod="shop-0"}', values: 0x4 9x25}
    alert_rule_test:
      - {alertname: EpsilonAuditLinesDropped, eval_time: 4m}
      - alertname: EpsilonAuditLinesDropped
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: web, cache_cluster: shop, pod: shop-0}
            exp_annotations:
              summary: 'web/shop-0 has dropped lines of its audit trail'
              runbook_url: docs/runbook.md#epsilonauditlinesdropped
      - {alertname: EpsilonAuditLinesDropped, eval_time: 25m}

  - name: the Lease changes hands, then nobody takes it, then no operator runs
    interval: 1m
    input_series:
      - {series: 'epsilon_operator_leader{namespace="epsilon-system", pod="a"}', values: 1x4 0x14 stale}
      - {series: 'epsilon_operator_leader{namespace="epsilon-system", pod="b"}', values: 0x5 1x3 0x9 stale}
    alert_rule_test:
      - {alertname: EpsilonNoOperatorLeader, eval_time: 5m}
      - {alertname: EpsilonNoOperatorLeader, eval_time: 8m}
      - alertname: EpsilonNoOperatorLeader
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: epsilon-system}
            exp_annotations:
              summary: 'No Epsilon operator leads, so nothing fails over'
              runbook_url: docs/runbook.md#epsilonnooperatorleader
      - alertname: EpsilonNoOperatorLeader
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: 'No Epsilon operator leads, so nothing fails over'
              runbook_url: docs/runbook.md#epsilonnooperatorleader
