//! Reading the Secrets and ConfigMaps that resources name.

use std::sync::Arc;

use epsilon_control::events::Transport;
use epsilon_control::message::Password;
use epsilon_control::origin::OriginSource;
use epsilon_crds::manifest::{self, Checked};
use epsilon_crds::references::{Entries, LastGood, Lookup, Reference, Resolver, Unavailable, contents};

const RESOURCES: &str = "
apiVersion: cache.epsilon.dev/v1alpha1
kind: CacheCluster
metadata: {name: shop}
spec:
  auth: {users: [{name: checkout, secretName: user, prefixes: ['cart:$(user):']}]}
  events: [{name: catalog, webhook: {secretName: signing}}]
---
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata: {name: countries}
spec: {cluster: shop, prefixes: [c], origin: {file: {configMapName: files, key: a.csv, keyColumn: code}}}
---
apiVersion: cache.epsilon.dev/v1alpha1
kind: CachePolicy
metadata: {name: products}
spec: {cluster: shop, prefixes: [p], origin: {http: {url: 'http://catalog/$(id)', headersSecretName: token}}}
";

const OBJECTS: &str = r#"
---
{apiVersion: v1, kind: Secret, metadata: {name: user}, data: {password: bmV3Cg==}, stringData: {previousPassword: old}}
---
{apiVersion: v1, kind: Secret, metadata: {name: signing}, stringData: {any-name: "hush\r\n"}}
---
{apiVersion: v1, kind: Secret, metadata: {name: token}, stringData: {Authorization: Bearer hush}}
---
{apiVersion: v1, kind: ConfigMap, metadata: {name: files}, binaryData: {a.csv: //5hAA==}}
"#;

fn run(text: &str, is_alone: bool) -> (Checked, Vec<String>) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let checked = if is_alone { manifest::load(&[&file]) } else { manifest::check(&[&file]) };
    let messages = checked.findings.iter().map(|finding| finding.message.clone()).collect();
    (checked, messages)
}

fn password(text: &str) -> Password {
    Password(text.to_owned())
}

#[test]
fn a_lone_node_takes_secrets_and_files_from_its_manifests() {
    let (Checked { settings, policies, .. }, messages) = run(&format!("{RESOURCES}{OBJECTS}"), true);
    assert_eq!(messages, [""; 0]);
    assert_eq!(settings.users[0].passwords, [password("new"), password("old")]);
    assert_eq!(settings.users[0].prefixes, ["cart:checkout:"]);
    assert_eq!(settings.events[0].transport, Transport::Webhook { signing_keys: vec![password("hush")] });
    let source = |index: usize| &policies[index].origin.as_ref().unwrap().source;
    assert!(matches!(source(0), OriginSource::File { content, .. } if content.0 == "//5hAA=="));
    let wanted = [("Authorization".to_owned(), password("Bearer hush"))];
    assert!(matches!(source(1), OriginSource::Http { headers, .. } if *headers == wanted));
}

#[test]
fn a_missing_object_opens_nothing_and_is_a_finding_only_for_a_lone_node() {
    assert_eq!(run(RESOURCES, false).1, [""; 0]);
    let (Checked { settings, policies, .. }, messages) = run(RESOURCES, true);
    assert_eq!((messages.len(), &*messages[0]), (4, "the Secret user does not exist; add it to these files"));
    assert_eq!(settings.users[0].passwords, []);
    assert_eq!(settings.events[0].transport, Transport::Webhook { signing_keys: Vec::new() });
    assert!(policies.iter().all(|policy| policy.origin.is_none()));
}

#[test]
fn a_malformed_object_is_a_finding_that_shows_none_of_its_values() {
    for (right, wrong, message) in [
        ("bmV3Cg==", "hush!", "the Secret user must have Base64 as data.password"),
        ("bmV3Cg==", "Cg==", "the Secret user has nothing under password"),
        ("Password: old", "Password: 1234", "the Secret user must have a string as stringData.previousPassword"),
        ("any-name:", "a: hush, b:", "the Secret signing has no key key (it has a, b)"),
        ("Bearer hush", r#""hush\nX: y""#, "the Secret token has a line break or control character inside"),
        ("{a.csv:", "{b.csv:", "the ConfigMap files has no key a.csv (it has b.csv)"),
    ] {
        let (_, messages) = run(&format!("{RESOURCES}{}", OBJECTS.replace(right, wrong)), false);
        assert!(matches!(&messages[..], [only] if only.starts_with(message) && !only.contains("hush")), "{messages:?}");
    }
}

struct Holding(Option<&'static str>);

impl Lookup for Holding {
    fn find(&self, _: &Reference) -> Result<Arc<Entries>, Unavailable> {
        self.0.map(|text| Arc::new([("password".to_owned(), text.into())].into())).ok_or(Unavailable::Missing)
    }
}

#[test]
fn the_last_good_content_outlives_its_own_secret_and_stands_in_for_no_other() {
    let mut last_good = LastGood::default();
    for (name, held, wanted, gap_count) in [
        ("a", Some("one"), Some("one"), 0),
        ("a", None, Some("one"), 1),
        ("a", Some(""), Some("one"), 1),
        ("a", Some("two"), Some("two"), 0),
        ("b", None, None, 1),
        ("a", None, None, 1),
    ] {
        let lookup = Holding(held);
        let mut resolver = Resolver::new(&lookup, last_good);
        let passwords = resolver.read("field", Reference::secret(name), contents::passwords);
        let gaps;
        (gaps, last_good) = resolver.finish();
        assert_eq!((passwords, gaps.len()), (wanted.map(|text| vec![password(text)]), gap_count));
    }
}
