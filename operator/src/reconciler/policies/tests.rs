use epsilon_control::report::{Latency, OriginUsage, PolicyUsage, Usage};
use epsilon_crds::references::{Entries, Unavailable};
use serde_json::{Value, json};

use super::*;
use crate::children::shop;
use crate::conditions::{READY, holds};
use crate::reconciler::fixtures::{FINGERPRINT, standing};

/// Of the prefix `a:`. The longer its name, the later it was created.
fn resource(name: &str, generation: i64, mut spec: Value) -> Arc<DeserializeGuard<CachePolicy>> {
    (spec["cluster"], spec["prefixes"]) = (json!("shop"), json!(["a:"]));
    let created = format!("{}-01-01T00:00:00Z", 2000 + name.len());
    let metadata = json!({"name": name, "uid": name, "generation": generation, "creationTimestamp": created});
    Arc::new(serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap())
}

fn observed(spec: Value) -> Policies {
    let mut policies = Policies::default();
    policies.observe(vec![resource("one", 1, spec)]);
    policies
}

fn status(policies: &mut Policies, name: &str, disk: Disk, settings_fingerprint: u64) -> CachePolicyStatus {
    let figures = PolicyUsage {
        bytes: 1024,
        hits: 10,
        l1_hits: 1,
        l3_hits: 2,
        l3_entries: 5,
        l3_bytes: 2048,
        latency: [(0, 0), (2, 1600), (1, 1_200_000)].map(|(samples, total_ns)| Latency { samples, total_ns }),
        ..Default::default()
    };
    let standing = standing(Usage { policies: [(name.to_owned(), figures)].into(), ..Usage::default() });
    let enforcers = Enforcers { standing: Some(&standing), settings_fingerprint, disk, ..Enforcers::default() };
    let known = policies.by_name.get_mut(name).unwrap();
    known.next_status(&CachePolicyStatus::default(), &ClusterKey::new("retail", "shop"), Some(enforcers))
}

fn gist(status: &CachePolicyStatus) -> (bool, &str, &str) {
    (holds(&status.conditions, READY), &status.conditions[0].reason, &status.tiers)
}

#[test]
fn a_policy_is_ready_once_every_node_has_it() {
    let mut policies = observed(json!({}));
    assert_eq!(gist(&status(&mut policies, "one", Disk::Absent, FINGERPRINT + 1)), (false, "Applying", "L2"));
    assert_eq!(gist(&status(&mut policies, "one", Disk::Absent, FINGERPRINT)), (true, "Applied", "L2"));
}

#[test]
fn the_tiers_shown_are_those_that_the_cluster_has() {
    for (disk, wanted) in [
        (Disk::Absent, (true, "L3Unavailable", "L1,L2")),
        (Disk::Coming, (false, "WaitingForVolumes", "L1,L2")),
        (Disk::Present, (true, "Applied", "L1,L3")),
    ] {
        assert_eq!(gist(&status(&mut observed(json!({"tiers": ["L3", "L1"]})), "one", disk, FINGERPRINT)), wanted);
    }
}

#[test]
fn each_tier_has_its_share_of_the_figures_of_all_nodes() {
    let status = status(&mut observed(json!({"tiers": ["L1", "L2", "L3"]})), "one", Disk::Present, FINGERPRINT);
    let wanted = json!([
        {"tier": "L1", "hits": "3"},
        {"tier": "L2", "hits": "21", "size": "3Ki", "latency": "800ns"},
        {"tier": "L3", "hits": "6", "entries": "15", "size": "6Ki", "latency": "1.2ms"},
    ]);
    assert_eq!(json!(status.by_tier), wanted);
}

#[test]
fn a_bad_edit_leaves_the_last_valid_spec_in_force_and_measured() {
    let mut policies = observed(json!({"eviction": {"algorithm": "Never"}}));
    let before = policies.enforced();
    policies.observe(vec![resource("one", 2, json!({"limits": {"keyPattern": "("}}))]);
    assert_eq!((before.len(), policies.enforced()), (1, before));
    let status = status(&mut policies, "one", Disk::Absent, FINGERPRINT);
    assert_eq!((gist(&status), &*status.memory), ((false, "InvalidSpec", "L2"), "3Ki"));
}

#[test]
fn the_last_valid_spec_outlives_the_operator_until_the_mistake_is_mended() {
    let mut first = observed(json!({"eviction": {"algorithm": "Never"}}));
    let mistake = resource("one", 2, json!({"limits": {"keyPattern": "("}}));
    first.observe(vec![mistake.clone()]);
    let left = status(&mut first, "one", Disk::Absent, FINGERPRINT);

    let mut second = Policies::default();
    let stored = CachePolicy { status: Some(left.clone()), ..mistake.0.clone().unwrap() };
    second.observe(vec![Arc::new(DeserializeGuard(Ok(stored)))]);
    assert_eq!((second.enforced().len(), second.enforced()), (1, first.enforced()));
    assert_eq!(status(&mut second, "one", Disk::Absent, FINGERPRINT).last_valid_spec, left.last_valid_spec);

    second.observe(vec![resource("one", 3, json!({}))]);
    assert_eq!(status(&mut second, "one", Disk::Absent, FINGERPRINT).last_valid_spec, None);
}

#[test]
fn the_newer_claim_to_a_prefix_holds_no_keys_until_the_older_is_gone() {
    let (mut policies, newer) = (Policies::default(), resource("newer", 1, json!({})));
    policies.observe(vec![newer.clone(), resource("old", 1, json!({}))]);
    assert_eq!(gist(&status(&mut policies, "newer", Disk::Absent, FINGERPRINT)), (false, "PrefixConflict", ""));
    assert_eq!(policies.enforced()[0].name, "old");
    policies.observe(vec![newer]);
    assert_eq!(policies.enforced()[0].name, "newer");
}

/// Every object has this many bytes under `a.csv`.
struct Files(Option<usize>);

impl Lookup for Files {
    fn find(&self, _: &Reference) -> Result<Arc<Entries>, Unavailable> {
        self.0.map(|bytes| Arc::new([("a.csv".to_owned(), vec![0; bytes])].into())).ok_or(Unavailable::Missing)
    }
}

#[test]
fn a_policy_holds_without_its_origins_file_and_keeps_the_file_once_it_has_had_it() {
    let mut policies = observed(json!({"origin": {"file": {"configMapName": "a", "key": "a.csv", "keyColumn": "a"}}}));
    assert_eq!(Vec::from_iter(policies.references()), [&Reference::config_map("a")]);
    for (bytes, has_origin, reason) in [
        (None, false, "ConfigMapNotFound"),
        (Some(9), true, "Applied"),
        (None, true, "ConfigMapNotFound"),
        (Some(MAX_FILE_BYTES + 3), false, "OriginUnusable"),
    ] {
        policies.resolve(&Files(bytes));
        assert_eq!(policies.enforced()[0].origin.is_some(), has_origin);
        assert_eq!(gist(&status(&mut policies, "one", Disk::Absent, FINGERPRINT)).1, reason);
    }
}

#[test]
fn the_status_tells_of_mismatches_and_of_what_ails_the_origin_or_the_rules() {
    let status_with = |source: &str, origin: OriginUsage| {
        let invalidation = json!({"rules": [{"source": source, "tag": "a"}]});
        let spec = json!({"mode": "Shadow", "origin": {"redis": {"url": "redis://old"}}, "invalidation": invalidation});
        let standing = standing(Usage { origins: [("one".to_owned(), origin)].into(), ..Usage::default() });
        let cluster = shop(json!({"events": [{"name": "catalog", "webhook": {"secretName": "a"}}]}));
        let (standing, cluster) = (Some(&standing), Some(&cluster));
        let enforcers = Enforcers { standing, cluster, settings_fingerprint: FINGERPRINT, ..Enforcers::default() };
        let key = ClusterKey::new("retail", "shop");
        observed(spec).by_name.get_mut("one").unwrap().next_status(&CachePolicyStatus::default(), &key, Some(enforcers))
    };
    let well = OriginUsage { comparisons: 250, mismatches: 1, ..OriginUsage::default() };
    assert_eq!(status_with("catalog", well.clone()).origin.unwrap().mismatch_rate.unwrap(), "0.4%");
    for (source, origin, wanted) in [
        ("catalog", well.clone(), (true, "Applied", "L2")),
        ("catalogue", well.clone(), (true, "EventSourceNotFound", "L2")),
        ("catalog", OriginUsage { breaker_open: true, ..well.clone() }, (true, "OriginFailing", "L2")),
        ("catalog", OriginUsage { fault: Some("line 3".to_owned()), ..well }, (false, "OriginUnusable", "L2")),
    ] {
        assert_eq!(gist(&status_with(source, origin)), wanted);
    }
}
