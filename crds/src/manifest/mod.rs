//! Checks manifests offline, as the API server and then the operator would.
//!
//! `files` finds the files and decodes them, `yaml` parses them and remembers lines, and `resource` judges one
//! document. What takes several documents to see is judged here: a name used twice, a prefix claimed twice, or one of
//! the `objects` that a resource names.

mod files;
mod objects;
mod resource;
mod yaml;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use epsilon_control::Policy;
use epsilon_control::message::Settings;
use jiff::Timestamp;

use crate::claims::{Claimant, Verdict, settle_claims};
use crate::references::{Gap, LastGood, Resolver};
use crate::{ValidCluster, ValidPolicy};
pub use objects::Objects;
use resource::{Content, Resource};
use yaml::Document;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Checked {
    /// Everything that is wrong, by file and line.
    pub findings: Vec<Finding>,
    /// The policies that are valid and hold their prefixes.
    pub policies: Vec<Policy>,
    /// For a node that runs alone: the users, audit level and sources of events of the cluster among its files.
    pub settings: Settings,
    /// Those of `policies`.
    pub warmups: Vec<crate::policy::ValidWarmup>,
    /// For a node that runs alone: the Secrets and ConfigMaps among its files.
    pub objects: Objects,
    /// How many clusters and policies were read, valid or not. Resources of other kinds are passed over.
    pub count: usize,
}

/// Displays as `file:line: field: message`, less the parts that it lacks.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub file: PathBuf,
    /// Absent when the file could not be read.
    pub line: Option<u64>,
    /// Absent when the file could not be parsed.
    pub field: Option<String>,
    pub message: String,
}

/// Checks files, and the `.yaml`, `.yml` and `.json` files below directories. Policies compete for a prefix only if
/// they name the same cluster, and the one that is read first counts as the older.
pub fn check(paths: &[impl AsRef<Path>]) -> Checked {
    Checker::new(Destination::Kubernetes).run(paths)
}

/// Like [`check`], for a node that runs alone. It enforces every policy that it is given, so they all compete for
/// prefixes and names, whichever cluster and namespace they were written for. A Secret or ConfigMap that it
/// needs must be among the files.
pub fn load(paths: &[impl AsRef<Path>]) -> Checked {
    Checker::new(Destination::LoneNode).run(paths)
}

/// Changes when the files that [`load`] would read do, at far less cost than loading them.
pub fn fingerprint(paths: &[impl AsRef<Path>]) -> u64 {
    let mut hasher = DefaultHasher::new();
    for file in files::find(paths, &mut Vec::new()) {
        (files::read(&file).ok(), file).hash(&mut hasher);
    }
    hasher.finish()
}

#[derive(Clone, Copy, PartialEq)]
enum Destination {
    Kubernetes,
    LoneNode,
}

/// A valid resource, and where it was written.
struct Placed<T> {
    valid: Box<T>,
    file: PathBuf,
    document: Document,
}

/// What the files hold for one namespace.
#[derive(Default)]
struct Namespace {
    objects: Objects,
    clusters: Vec<Placed<ValidCluster>>,
    /// By cluster. They have yet to win their prefixes.
    policies: BTreeMap<String, Vec<Placed<ValidPolicy>>>,
}

struct Checker {
    destination: Destination,
    checked: Checked,
    /// Where each kind, namespace and name was first seen.
    defined: HashMap<(&'static str, String, String), String>,
    namespaces: BTreeMap<String, Namespace>,
}

impl Checker {
    fn new(destination: Destination) -> Self {
        Self { destination, checked: Checked::default(), defined: HashMap::new(), namespaces: BTreeMap::new() }
    }

    fn run(mut self, paths: &[impl AsRef<Path>]) -> Checked {
        for file in files::find(paths, &mut self.checked.findings) {
            match files::read(&file).and_then(|text| yaml::parse(&file, &text)) {
                Ok(documents) => documents.into_iter().for_each(|document| self.take(&file, document)),
                Err(finding) => self.checked.findings.push(finding),
            }
        }
        for Namespace { objects, clusters, policies } in std::mem::take(&mut self.namespaces).into_values() {
            clusters.iter().for_each(|cluster| self.resolve_cluster(cluster, &objects));
            policies.values().for_each(|rivals| self.settle(rivals, &objects));
            if self.destination == Destination::LoneNode {
                self.checked.objects = objects;
            }
        }
        self.checked.findings.sort();
        self.checked
    }

    fn take(&mut self, file: &Path, document: Document) {
        let at = |field: &str, message| Finding::at(file, document.line_of(field), field, message);
        let scope = |name: String| if self.destination == Destination::Kubernetes { name } else { String::new() };
        let written_namespace = document.value["metadata"]["namespace"].as_str().unwrap_or_default();
        let namespace = self.namespaces.entry(scope(written_namespace.to_owned())).or_default();
        namespace.objects.add(&document.value);

        let (resource, problems) = resource::judge(&document.value);
        self.checked.findings.extend(problems.into_iter().map(|problem| at(&problem.field, problem.message)));
        let Some(resource) = resource else { return };
        self.checked.count += 1;
        if matches!(resource.content, Content::Invalid) {
            return;
        }

        let Resource { kind, name, content, .. } = resource;
        let identity = (kind, scope(resource.namespace), name);
        if let Some(first) = self.defined.get(&identity) {
            let message = format!("the {kind} {} is already defined at {first}; rename or remove one", identity.2);
            return self.checked.findings.push(at("metadata.name", message));
        }
        self.defined.insert(identity, format!("{}:{}", file.display(), document.line_of("metadata.name")));
        let file = file.to_owned();
        match content {
            Content::Cluster(valid) => namespace.clusters.push(Placed { valid, file, document }),
            Content::Policy { cluster, policy: valid } => {
                namespace.policies.entry(scope(cluster)).or_default().push(Placed { valid, file, document });
            }
            Content::Invalid => {}
        }
    }

    fn resolve_cluster(&mut self, cluster: &Placed<ValidCluster>, objects: &Objects) {
        let (mut settings, mut resolver) = (Settings::default(), Resolver::new(objects, LastGood::default()));
        cluster.valid.resolve_into(&mut settings, &mut resolver);
        self.report(cluster, resolver);
        if self.destination == Destination::LoneNode && settings != Settings::default() {
            if self.checked.settings != Settings::default() {
                let message = "an earlier CacheCluster has users, events or an audit level too, and a node takes one";
                self.checked.findings.push(cluster.finding("metadata.name", message.to_owned()));
            }
            self.checked.settings = settings;
        }
    }

    fn settle(&mut self, rivals: &[Placed<ValidPolicy>], objects: &Objects) {
        let moments = (0..).map_while(|second| Timestamp::from_second(second).ok());
        let claimants =
            rivals.iter().zip(moments).map(|(rival, created)| Claimant { policy: &rival.valid.policy, created });
        for (rival, verdict) in rivals.iter().zip(settle_claims(&claimants.collect::<Vec<_>>())) {
            let prefixes = &rival.valid.policy.prefixes;
            let index = match &verdict {
                Verdict::Accepted => {
                    self.resolve_policy(rival, objects);
                    continue;
                }
                Verdict::Lost { prefix, .. } => prefixes.iter().position(|own| own == prefix).unwrap_or(0),
                Verdict::TooMany => 0,
            };
            self.checked.findings.push(rival.finding(&format!("spec.prefixes[{index}]"), verdict.to_string()));
        }
    }

    fn resolve_policy(&mut self, policy: &Placed<ValidPolicy>, objects: &Objects) {
        let mut resolver = Resolver::new(objects, LastGood::default());
        self.checked.policies.push(policy.valid.resolve(&mut resolver));
        self.checked.warmups.extend(policy.valid.warmup.clone());
        if let Some(warmup) = policy.valid.warmup.as_ref().filter(|_| self.destination == Destination::Kubernetes) {
            warmup.input(&mut resolver);
        }
        self.report(policy, resolver);
    }

    /// In Kubernetes, an object that is not among the files may well exist.
    fn report<T>(&mut self, resource: &Placed<T>, resolver: Resolver<'_>) {
        for Gap { problem, is_missing, .. } in resolver.finish().0 {
            let message = match (is_missing, self.destination) {
                (true, Destination::Kubernetes) => continue,
                (true, Destination::LoneNode) => format!("{}; add it to these files", problem.message),
                (false, _) => problem.message,
            };
            self.checked.findings.push(resource.finding(&problem.field, message));
        }
    }
}

impl<T> Placed<T> {
    fn finding(&self, field: &str, message: String) -> Finding {
        Finding::at(&self.file, self.document.line_of(field), field, message)
    }
}

impl Finding {
    fn at(file: &Path, line: u64, field: &str, message: String) -> Self {
        Self { line: Some(line), field: (!field.is_empty()).then(|| field.to_owned()), ..Self::of(file, message) }
    }

    fn of(file: &Path, message: impl Into<String>) -> Self {
        Self { file: file.to_owned(), line: None, field: None, message: message.into() }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        let field = self.field.as_ref().map(|field| format!(" {field}:")).unwrap_or_default();
        // A field's name comes from the file, and must not break the line or reach a terminal as a control code.
        format!("{}{line}:{field} {}", self.file.display(), self.message).chars().try_for_each(|character| {
            if character.is_control() {
                write!(formatter, "{}", character.escape_default())
            } else {
                write!(formatter, "{character}")
            }
        })
    }
}
