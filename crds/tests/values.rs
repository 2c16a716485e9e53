//! What valid resources turn into, and which policies get their prefixes.

use std::time::Duration;

use epsilon_control::Policy;
use epsilon_control::access::AuditLevel;
use epsilon_control::policy::{self as resolved, MAX_POLICIES};
use epsilon_crds::{
    CacheCluster, CachePolicy, Claimant, Service, ValidAutoscaling, ValidCluster, ValidL3, Verdict, WhenDeleted,
};
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use serde_json::json;

fn cluster(spec: &str) -> CacheCluster {
    CacheCluster::new("shop", serde_saphyr::from_str(spec).unwrap())
}

fn policy(spec: &str) -> CachePolicy {
    CachePolicy::new("products", serde_saphyr::from_str(spec).unwrap())
}

#[test]
fn an_empty_spec_is_a_cluster_with_the_documented_defaults() {
    let wanted = ValidCluster {
        name: "shop".into(),
        namespace: String::new(),
        uid: String::new(),
        replicas: 3,
        replication_factor: 2,
        partitions: 256,
        memory_bytes: 1 << 30,
        memory: Quantity("1Gi".into()),
        cpu: Quantity("250m".into()),
        threads: 1,
        image: None,
        paused: false,
        autoscaling: None,
        copy_bytes_per_second: 100 << 20,
        failover_after: Duration::from_secs(2),
        replace_after: Duration::from_secs(60),
        l1_bytes: None,
        l1_max_entries: 100_000,
        l3: None,
        auth_required: true,
        users: Vec::new(),
        tls: None,
        network_policy: None,
        audit: AuditLevel::Invalidations,
        events: Vec::new(),
        service: Service::default(),
        pod_template: json!({}),
    };
    assert_eq!(cluster("{}").validate(), Ok(wanted));
}

#[test]
fn autoscaling_keeps_a_node_for_each_copy_unless_told_otherwise() {
    let wanted = ValidAutoscaling {
        min_replicas: 3,
        max_replicas: 9,
        scale_up_memory_percent: 75,
        scale_up_after: Duration::from_secs(60),
        min_hit_ratio_gain_percent: 1,
        scale_down_memory_percent: 30,
        scale_down_after: Duration::from_secs(900),
    };
    let valid = cluster("{replicationFactor: 3, autoscaling: {maxReplicas: 9}}").validate().unwrap();
    assert_eq!(valid.autoscaling, Some(wanted));
}

#[test]
fn quantities_become_canonical_and_threads_follow_cpu() {
    for (spec, memory, cpu, threads) in [
        ("{memory: 1024Mi, cpu: 0.5}", "1Gi", "500m", 1),
        ("{memory: 1.5Gi, cpu: 2000m}", "1536Mi", "2", 2),
        ("{memory: 500M, cpu: '2.1'}", "500M", "2100m", 3),
        ("{memory: 268435456, cpu: 100}", "256Mi", "100", 64),
        ("{cpu: 4, threads: 2}", "1Gi", "4", 2),
    ] {
        let valid = cluster(spec).validate().unwrap();
        assert_eq!((&*valid.memory.0, &*valid.cpu.0, valid.threads), (memory, cpu, threads), "{spec}");
    }
}

#[test]
fn a_pod_template_comes_out_with_quantities_as_strings_and_no_nulls() {
    let written = "podTemplate: {spec: {affinity: null, containers: [{name: a, resources: {limits: {cpu: 0.5}}}]}}";
    let wanted = json!({ "spec": { "containers": [{ "name": "a", "resources": { "limits": { "cpu": "0.5" } } }] } });
    assert_eq!(cluster(written).validate().unwrap().pod_template, wanted);
}

#[test]
fn every_problem_is_reported_at_once() {
    let problems = cluster("{replicationFactor: 9, memory: lots}").validate().unwrap_err();
    assert_eq!(
        problems.to_string(),
        "spec.replicationFactor: must be from 1 to 5, not 9; \
         spec.memory: must be a size from 64Mi to 4Ti, such as 512Mi or 2Gi, not \"lots\""
    );
}

#[test]
fn a_bare_policy_differs_from_no_policy_only_in_its_entry_size_and_compression() {
    let mut wanted = Policy { name: "products".into(), prefixes: vec!["a:".into()], ..Policy::default() };
    wanted.limits.entry_bytes = 1 << 20;
    wanted.compression =
        Some(resolved::Compression { algorithm: resolved::CompressionAlgorithm::Lz4, threshold_bytes: 1024 });
    assert_eq!(policy("{cluster: shop, prefixes: ['a:']}").validate().unwrap().policy, wanted);
}

#[test]
fn compression_is_of_everything_or_of_nothing_whatever_the_threshold() {
    let threshold_bytes = |when| {
        let written = policy(&format!("{{cluster: shop, prefixes: [a], compression: {{when: {when}}}}}"));
        written.validate().unwrap().policy.compression.map(|compression| compression.threshold_bytes)
    };
    assert_eq!(["Always", "Never"].map(threshold_bytes), [Some(0), None]);
}

#[test]
fn a_batch_is_no_larger_than_what_may_wait() {
    let written = policy("{cluster: shop, prefixes: [a], tiers: [L3], write: {maxPending: 5}}");
    assert_eq!(written.validate().unwrap().policy.l3.unwrap().batch_size, 5);
}

#[test]
fn a_clusters_tiers_come_out_in_bytes() {
    let spec = "{l1: {size: 1Mi, maxEntries: 7}, l3: {size: 2048Mi, storageClassName: fast, whenDeleted: Delete}}";
    let valid = cluster(spec).validate().unwrap();
    let l3 = ValidL3 {
        keys_secret_name: None,
        size_bytes: 2 << 30,
        size: Quantity("2Gi".into()),
        storage_class_name: Some("fast".into()),
        when_deleted: WhenDeleted::Delete,
    };
    assert_eq!((valid.l1_bytes, valid.l1_max_entries, valid.l3), (Some(1 << 20), 7, Some(l3)));
}

#[test]
fn every_field_of_a_policy_reaches_the_node() {
    let written = policy(
        "
        cluster: shop
        prefixes: ['a:', 'b:']
        databases: [0, 15]
        ttl: {default: 1h30m, jitterPercent: 10, min: 500ms, max: 7d, sliding: true}
        replication: {factor: 1, mode: Sync}
        eviction: {algorithm: LFU, priority: 2, onlyExpiring: true, frequencyWindow: 90s, maxGroupsPerOwner: 12}
        tiers: [L1, L3]
        l1: {ttl: 2s, promoteAfterHits: 3, demoteAfterIdle: 4s}
        write: {mode: Behind, timeout: 6s, batchSize: 7, interval: 8ms, maxPending: 9}
        compression: {algorithm: Zstd, threshold: 2Ki}
        limits: {memory: 40%, entries: 1000, entrySize: 4Ki, requestsPerSecond: 50, keyPattern: ^a}
        ",
    );
    let wanted = Policy {
        name: "products".into(),
        prefixes: vec!["a:".into(), "b:".into()],
        databases: 0x8001,
        ttl: resolved::Ttl {
            default_ms: Some(5_400_000),
            jitter_percent: 10,
            min_ms: Some(500),
            max_ms: Some(604_800_000),
            sliding: true,
        },
        l1: Some(resolved::L1 { ttl_ms: 2000, promote_after_hits: 3, demote_after_idle_ms: 4000 }),
        l2: false,
        l3: Some(resolved::L3 {
            mode: resolved::WriteMode::Behind,
            timeout_ms: 6000,
            batch_size: 7,
            interval_ms: 8,
            max_pending: 9,
        }),
        compression: Some(resolved::Compression {
            algorithm: resolved::CompressionAlgorithm::Zstd,
            threshold_bytes: 2048,
        }),
        replication: resolved::Replication { factor: Some(1), mode: resolved::ReplicationMode::Sync },
        eviction: resolved::Eviction {
            algorithm: resolved::EvictionAlgorithm::Lfu,
            priority: 2,
            only_expiring: true,
            frequency_window_ms: 90_000,
            max_groups_per_owner: Some(12),
        },
        limits: resolved::Limits {
            memory: Some(resolved::MemoryLimit::Percent(40)),
            entries: Some(1000),
            entry_bytes: 4096,
            requests_per_second: Some(50),
            key_pattern: Some("^a".into()),
        },
        ..Policy::default()
    };
    assert_eq!(written.validate().unwrap().policy, wanted);
}

#[test]
fn the_prefixes_column_shows_three_and_counts_the_rest() {
    assert_eq!(policy("{cluster: shop, prefixes: ['', a, b, c, d]}").spec.prefixes_column(), "\"\",a,b,+2");
}

/// Each claim is a name, the second of its creation, its prefixes with spaces between, and its databases.
fn settle(claims: &[(&str, i64, &str, u16)]) -> Vec<Verdict> {
    let policies = claims.iter().map(|&(name, second, prefixes, databases)| {
        let prefixes = prefixes.split(' ').map(String::from).collect();
        (Policy { name: name.into(), prefixes, databases, ..Policy::default() }, second)
    });
    let policies: Vec<_> = policies.collect();
    let claimants =
        policies.iter().map(|(policy, second)| Claimant { policy, created: Timestamp::from_second(*second).unwrap() });
    epsilon_crds::settle_claims(&claimants.collect::<Vec<_>>())
}

fn lost(to: &str, prefix: &str) -> Verdict {
    Verdict::Lost { to: to.into(), prefix: prefix.into() }
}

#[test]
fn the_older_policy_wins_a_prefix_and_the_name_breaks_a_tie() {
    let verdicts = settle(&[("a", 2, "x", 1), ("c", 1, "x", 1), ("b", 1, "x", 1)]);
    assert_eq!(verdicts, [lost("b", "x"), lost("b", "x"), Verdict::Accepted]);
}

#[test]
fn nested_prefixes_and_separate_databases_do_not_compete() {
    assert_eq!(settle(&[("a", 1, "x", 1), ("b", 2, "xy", 1), ("c", 3, "x", 2)]), vec![Verdict::Accepted; 3]);
}

#[test]
fn a_loser_holds_none_of_its_prefixes() {
    let verdicts = settle(&[("a", 1, "x", 1), ("b", 2, "y x", 3), ("c", 3, "y", 1)]);
    assert_eq!(verdicts, [Verdict::Accepted, lost("a", "x"), Verdict::Accepted]);
}

#[test]
fn the_newest_policy_is_left_out_of_a_full_cluster() {
    let names: Vec<_> = (0..=MAX_POLICIES).map(|index| index.to_string()).collect();
    let claims: Vec<_> = names.iter().zip(0..).map(|(name, second)| (&**name, second, &**name, 1)).collect();
    let mut wanted = vec![Verdict::Accepted; MAX_POLICIES];
    wanted.push(Verdict::TooMany);
    assert_eq!(settle(&claims), wanted);
}
