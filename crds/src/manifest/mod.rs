//! Checks manifests offline, as the API server and then the operator would.
//!
//! `files` finds the files and decodes them, `yaml` parses them and remembers lines, and `resource` judges one
//! document. What takes several documents to see, a name used twice or a prefix claimed twice, is judged here.

mod files;
mod resource;
mod yaml;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use epsilon_control::Policy;
use jiff::Timestamp;

use crate::claims::{Claimant, Verdict, settle_claims};
use resource::{Content, Resource};
use yaml::Document;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Checked {
    /// Everything that is wrong, by file and line.
    pub findings: Vec<Finding>,
    /// The policies that are valid and hold their prefixes.
    pub policies: Vec<Policy>,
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
/// prefixes and names, whichever cluster and namespace they were written for.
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

/// A valid policy that has yet to win its prefixes.
struct Candidate {
    policy: Policy,
    file: PathBuf,
    prefix_lines: Vec<u64>,
}

struct Checker {
    destination: Destination,
    checked: Checked,
    /// Where each kind, namespace and name was first seen.
    defined: HashMap<(&'static str, String, String), String>,
    /// By namespace and cluster.
    candidates: BTreeMap<(String, String), Vec<Candidate>>,
}

impl Checker {
    fn new(destination: Destination) -> Self {
        Self { destination, checked: Checked::default(), defined: HashMap::new(), candidates: BTreeMap::new() }
    }

    fn run(mut self, paths: &[impl AsRef<Path>]) -> Checked {
        for file in files::find(paths, &mut self.checked.findings) {
            match files::read(&file).and_then(|text| yaml::parse(&file, &text)) {
                Ok(documents) => documents.iter().for_each(|document| self.take(&file, document)),
                Err(finding) => self.checked.findings.push(finding),
            }
        }
        for rivals in std::mem::take(&mut self.candidates).into_values() {
            self.settle(rivals);
        }
        self.checked.findings.sort();
        self.checked
    }

    fn take(&mut self, file: &Path, document: &Document) {
        let at = |field: &str, message| Finding::at(file, document.line_of(field), field, message);
        let (resource, problems) = resource::judge(&document.value);
        self.checked.findings.extend(problems.into_iter().map(|problem| at(&problem.field, problem.message)));
        let Some(Resource { kind, namespace, name, content }) = resource else { return };
        self.checked.count += 1;
        if matches!(content, Content::Invalid) {
            return;
        }

        let scope = |name: String| if self.destination == Destination::Kubernetes { name } else { String::new() };
        let identity = (kind, scope(namespace), name);
        if let Some(first) = self.defined.get(&identity) {
            let message = format!("the {kind} {} is already defined at {first}; rename or remove one", identity.2);
            return self.checked.findings.push(at("metadata.name", message));
        }
        if let Content::Policy { cluster, policy } = content {
            let lines = (0..policy.prefixes.len()).map(|index| document.line_of(&format!("spec.prefixes[{index}]")));
            let candidate = Candidate { prefix_lines: lines.collect(), file: file.to_owned(), policy: *policy };
            self.candidates.entry((identity.1.clone(), scope(cluster))).or_default().push(candidate);
        }
        self.defined.insert(identity, format!("{}:{}", file.display(), document.line_of("metadata.name")));
    }

    fn settle(&mut self, rivals: Vec<Candidate>) {
        let moments = (0..).map_while(|second| Timestamp::from_second(second).ok());
        let claimants = rivals.iter().zip(moments).map(|(rival, created)| Claimant { policy: &rival.policy, created });
        let verdicts = settle_claims(&claimants.collect::<Vec<_>>());
        for (Candidate { policy, file, prefix_lines }, verdict) in rivals.into_iter().zip(verdicts) {
            let index = match &verdict {
                Verdict::Accepted => {
                    self.checked.policies.push(policy);
                    continue;
                }
                Verdict::Lost { prefix, .. } => policy.prefixes.iter().position(|own| own == prefix).unwrap_or(0),
                Verdict::TooMany => 0,
            };
            let field = format!("spec.prefixes[{index}]");
            self.checked.findings.push(Finding::at(&file, prefix_lines[index], &field, verdict.to_string()));
        }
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
