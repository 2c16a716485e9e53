//! Reading manifests from files and directories.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use epsilon_control::policy::{MAX_POLICIES, ReplicationMode};
use epsilon_crds::manifest::{self, Checked};

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../manifests/examples");
const VERSION: &str = "apiVersion: cache.epsilon.dev/v1alpha1";

/// Eight lines, of which the last is the prefix.
fn policy(name: &str, cluster: &str, prefix: &str) -> String {
    format!(
        "---\n{VERSION}\nkind: CachePolicy\nmetadata: {{name: {name}}}\n\
         spec:\n  cluster: {cluster}\n  prefixes:\n    - '{prefix}'\n"
    )
}

/// The outcome of `run` on a file `a.yaml`, and its findings as they are printed.
fn run_on(content: impl AsRef<[u8]>, run: fn(&Path) -> Checked) -> (Checked, Vec<String>) {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("a.yaml"), content).unwrap();
    let checked = run(directory.path());
    let parent = format!("{}/", directory.path().display());
    let printed = checked.findings.iter().map(|finding| finding.to_string().replace(&parent, "")).collect();
    (checked, printed)
}

fn check(content: impl AsRef<[u8]>) -> (Checked, Vec<String>) {
    run_on(content, |path| manifest::check(&[path]))
}

fn only_finding(content: impl AsRef<[u8]>) -> String {
    let [finding] = check(content).1.try_into().expect("there should be one finding");
    finding
}

fn names(checked: &Checked) -> Vec<&str> {
    checked.policies.iter().map(|policy| policy.name.as_str()).collect()
}

#[test]
fn every_example_is_valid_alone_and_beside_the_others() {
    for example in fs::read_dir(EXAMPLES).unwrap().map(|entry| entry.unwrap().path()).chain([EXAMPLES.into()]) {
        let checked = manifest::check(&[&example]);
        assert_eq!(checked.findings, []);
        assert!(checked.count > 0, "{} holds no resource", example.display());
    }
}

#[test]
fn the_quickstart_expires_products_and_keeps_sessions_safe() {
    let checked = manifest::load(&[Path::new(EXAMPLES).join("quickstart")]);
    assert_eq!((checked.count, names(&checked)), (3, vec!["products", "sessions"]));
    let (products, sessions) = (&checked.policies[0], &checked.policies[1]);
    assert_eq!(products.ttl.default_ms, Some(300_000));
    assert_eq!((sessions.replication.mode, sessions.ttl.sliding), (ReplicationMode::Sync, true));
}

#[test]
fn findings_name_the_file_line_and_field_and_spare_other_documents() {
    let cluster = "\
kind: CacheCluster
metadata:
  name: shop
  labels:
    example.com/team: a b
spec:
  replicationFactor: 9
  failovre:
    after: 1s
  autoscaling:
    minReplicas: 0
";
    let (checked, findings) = check(format!("{}---\n{VERSION}\n{cluster}", policy("a", "shop", "a:")));
    assert!(findings[0].starts_with("a.yaml:15: metadata.labels.example.com/team: must be"), "{findings:?}");
    assert_eq!(
        findings[1..],
        [
            "a.yaml:17: spec.replicationFactor: must be from 1 to 5, not 9",
            "a.yaml:18: spec.failovre: unknown field; did you mean failover?",
            "a.yaml:20: spec.autoscaling.maxReplicas: is required",
            "a.yaml:21: spec.autoscaling.minReplicas: must be from 1 to 500, not 0",
        ]
    );
    assert_eq!((checked.count, names(&checked)), (2, vec!["a"]));
}

#[test]
fn encodings_and_line_endings_change_neither_values_nor_lines() {
    let plain = policy("a", "shop", "商品🛒:") + &policy("b", "shop", "商品🛒:");
    let marked = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    let (wanted, wanted_findings) = check(&plain);
    assert_eq!(wanted.policies[0].prefixes, ["商品🛒:"]);
    for bytes in [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        plain.replace("---", "\u{feff}---").into_bytes(),
    ] {
        let (checked, findings) = check(bytes);
        assert_eq!((&checked.policies, &findings), (&wanted.policies, &wanted_findings));
    }
}

#[test]
fn another_encoding_is_refused_rather_than_guessed() {
    let advice = "is not text in UTF-8 or UTF-16; save the file as UTF-8";
    assert_eq!(only_finding(b"a: b\nc: caf\xe9\n"), format!("a.yaml:2: {advice}"));
    assert_eq!(only_finding(b"a\0:\0"), format!("a.yaml:1: {advice}"));
    assert_eq!(only_finding(b"\xff\xfea\0:"), format!("a.yaml:1: {advice}"));
}

#[test]
fn broken_yaml_and_repeated_keys_are_reported_at_their_line() {
    for text in ["a: b\nc: d\n e: f\n", "a: b\nc: d\na: e\n"] {
        let finding = only_finding(text);
        assert!(finding.starts_with("a.yaml:3: is not valid YAML: "), "{finding}");
    }
}

#[test]
fn a_pasted_space_or_an_unrendered_template_is_named_as_the_cause() {
    for (text, cause) in [
        ("a:\u{a0}b\nc: d\n", "line 1 has a no-break space"),
        ("a: b\nc: {{ .Values.name }}\n", "line 2 looks like a template"),
    ] {
        let finding = only_finding(text);
        assert!(finding.contains(cause), "{finding}");
    }
}

#[test]
fn size_nesting_and_aliases_are_bounded() {
    assert_eq!(only_finding("#".repeat(5 << 20)), "a.yaml: is larger than 4 MiB; split it");
    let levels = (1..12).map(|level| format!("a{level}: &a{level} [{}]\n", format!("*a{}, ", level - 1).repeat(9)));
    let many_nodes = format!("a0: &a0 x\n{}", levels.collect::<String>());
    let much_text = format!("a: &a {}\nb: [{}]", "x".repeat(100_000), "*a, ".repeat(1000));
    for text in ["- ".repeat(10_000), "[".repeat(100) + &"]".repeat(100), many_nodes, much_text] {
        let finding = only_finding(text);
        assert!(finding.contains("holds too much"), "{finding}");
    }
}

#[test]
fn a_file_can_hold_all_the_policies_of_a_full_cluster() {
    let text: String =
        (0..MAX_POLICIES).map(|index| policy(&format!("p{index}"), "shop", &index.to_string())).collect();
    let (checked, findings) = check(text);
    assert_eq!((checked.policies.len(), findings), (MAX_POLICIES, vec![]));
}

#[test]
fn other_kinds_and_empty_documents_are_passed_over() {
    let text =
        "---\n# nothing\n---\n{apiVersion: v1, kind: Secret}\n---\n{apiVersion: cdn.example.com/v1, kind: CachePolicy}";
    assert_eq!(check(text).0, Checked::default());
}

#[test]
fn a_slip_in_the_kind_or_version_does_not_hide_a_resource() {
    let good = policy("a", "shop", "a:");
    for (right, wrong, start) in [
        ("CachePolicy", "Cachepolicy", "a.yaml:3: kind: must be CacheCluster or CachePolicy"),
        ("v1alpha1", "v1", "a.yaml:2: apiVersion: must be cache.epsilon.dev/v1alpha1"),
        ("epsilon", "epsilno", "a.yaml:2: apiVersion: must be"),
        ("cache.epsilon.dev/", "", "a.yaml:2: apiVersion: must be"),
        ("kind: CachePolicy", "", "a.yaml:2: kind: is required"),
    ] {
        let finding = only_finding(good.replace(right, wrong));
        assert!(finding.starts_with(start), "{finding}");
    }
    assert!(only_finding("some words").starts_with("a.yaml:1: must be a resource"));
}

#[test]
fn a_list_from_kubectl_get_is_read_with_its_anchors_and_without_its_status() {
    let (checked, findings) = check(format!(
        "
apiVersion: v1
kind: List
items:
- &first
  {VERSION}
  kind: CachePolicy
  metadata: {{name: a, uid: abc, generation: 2, creationTimestamp: 2026-01-01T00:00:00Z}}
  spec: {{cluster: shop, prefixes: [a]}}
  status: {{entries: 48k}}
- <<: *first
  metadata: {{name: b}}
  spec: {{cluster: shop, prefixes: [b]}}
"
    ));
    assert_eq!((names(&checked), findings), (vec!["a", "b"], vec![]));
}

#[test]
fn the_later_policy_loses_a_prefix_or_a_name() {
    let (checked, findings) = check(policy("b", "shop", "x") + &policy("a", "shop", "x") + &policy("b", "shop", "y"));
    assert_eq!(names(&checked), ["b"]);
    assert!(findings[0].starts_with("a.yaml:16: spec.prefixes[0]: the older policy b already claims the prefix \"x\""));
    assert!(findings[1].starts_with("a.yaml:20: metadata.name: the CachePolicy b is already defined at a.yaml:4"));
}

#[test]
fn policies_of_different_clusters_compete_only_on_a_lone_node() {
    let text = policy("a", "shop", "x") + &policy("b", "search", "x");
    assert_eq!(check(&text).0.policies.len(), 2);
    let (loaded, findings) = run_on(&text, |path| manifest::load(&[path]));
    assert_eq!((names(&loaded), findings.len()), (vec!["a"], 1));
}

#[test]
fn a_directory_gives_each_manifest_once_whatever_its_links() {
    let directory = tempfile::tempdir().unwrap();
    let at = |name: &str| directory.path().join(name);
    for (name, content) in [
        ("..data/a.yaml", policy("a", "shop", "a")),
        ("team/b.YML", policy("b", "shop", "b")),
        ("team/.b.yaml", "[".into()),
        ("team/README.md", "[".into()),
        ("team/kustomization.yaml", "resources: [b.YML]".into()),
    ] {
        fs::create_dir_all(at(name).parent().unwrap()).unwrap();
        fs::write(at(name), content).unwrap();
    }
    symlink("..data/a.yaml", at("a.yaml")).unwrap();
    symlink("..", at("team/loop")).unwrap();
    let checked = manifest::check(&[at(""), at("a.yaml")]);
    assert_eq!((names(&checked), &checked.findings), (vec!["a", "b"], &vec![]));
}

#[test]
fn a_missing_path_is_a_finding() {
    let findings = manifest::check(&["no/such.yaml"]).findings;
    assert!(findings[0].to_string().starts_with("no/such.yaml: cannot be read: No such file"), "{findings:?}");
}

#[test]
fn a_finding_stays_on_one_line() {
    let finding = only_finding(policy("a", "shop", "a") + "  \"x\\ny\": 1\n");
    assert!(finding.starts_with(r"a.yaml:9: spec.x\ny: unknown field"), "{finding}");
}
