//! The Secrets and ConfigMaps that a resource names. They are read after validation, through a [`Lookup`], so that a
//! spec's validity never depends on them. `contents` says what each kind of Secret must hold.

pub mod contents;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use crate::problems::Problem;

/// What an object holds, by key.
pub type Entries = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Secret,
    ConfigMap,
}

/// An object in the namespace of the resource that names it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Reference {
    pub kind: Kind,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unavailable {
    #[error("does not exist")]
    Missing,
    /// Reads on from the object's name, and holds none of its content.
    #[error("{0}")]
    Unusable(String),
}

pub trait Lookup {
    fn find(&self, reference: &Reference) -> Result<Arc<Entries>, Unavailable>;
}

/// What each object held when it last served, for each use that it has.
#[derive(Default)]
pub struct LastGood(BTreeMap<(Reference, &'static str), Arc<Entries>>);

/// One reading of the objects that one resource names.
pub struct Resolver<'a> {
    lookup: &'a dyn Lookup,
    earlier: LastGood,
    now: LastGood,
    gaps: Vec<Gap>,
}

/// An object that is missing, or does not hold what it should.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gap {
    pub problem: Problem,
    pub reference: Reference,
    pub is_missing: bool,
}

/// The objects that `resolve` reads.
pub fn named_by(resolve: impl FnOnce(&mut Resolver<'_>)) -> BTreeSet<Reference> {
    struct Nothing;
    impl Lookup for Nothing {
        fn find(&self, _: &Reference) -> Result<Arc<Entries>, Unavailable> {
            Err(Unavailable::Missing)
        }
    }
    let mut resolver = Resolver::new(&Nothing, LastGood::default());
    resolve(&mut resolver);
    resolver.gaps.into_iter().map(|gap| gap.reference).collect()
}

impl Reference {
    pub fn secret(name: &str) -> Self {
        Self { kind: Kind::Secret, name: name.to_owned() }
    }

    pub fn config_map(name: &str) -> Self {
        Self { kind: Kind::ConfigMap, name: name.to_owned() }
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the {:?} {}", self.kind, self.name)
    }
}

impl<'a> Resolver<'a> {
    pub fn new(lookup: &'a dyn Lookup, earlier: LastGood) -> Self {
        Self { lookup, earlier, now: LastGood::default(), gaps: Vec::new() }
    }

    /// What `parse` makes of the object or, failing that, of what it held before. Content never passes from one object
    /// to another, so a field that is pointed at a missing object has none.
    pub fn read<T>(
        &mut self,
        field: &str,
        reference: Reference,
        parse: impl Fn(&Entries) -> Result<T, String>,
    ) -> Option<T> {
        let key = (reference, std::any::type_name_of_val(&parse));
        let attempt = |entries: Arc<Entries>| Ok((parse(&entries).map_err(Unavailable::Unusable)?, entries));
        let (value, entries) = self.lookup.find(&key.0).and_then(attempt).map(Some).unwrap_or_else(|cause| {
            let earlier = self.earlier.0.get(&key).and_then(|entries| attempt(entries.clone()).ok());
            let comfort = if earlier.is_some() { "; what it held before stays in force" } else { "" };
            let problem = Problem { field: field.to_owned(), message: format!("{} {cause}{comfort}", key.0) };
            self.gaps.push(Gap { problem, reference: key.0.clone(), is_missing: cause == Unavailable::Missing });
            earlier
        })?;
        self.now.0.insert(key, entries);
        Some(value)
    }

    /// For an object that the kubelet reads, so that what it held before is of no use.
    pub fn require<T>(
        &mut self,
        field: &str,
        reference: Reference,
        parse: impl Fn(&Entries) -> Result<T, String>,
    ) -> Option<T> {
        let mut fresh = Resolver::new(self.lookup, LastGood::default());
        let value = fresh.read(field, reference, parse);
        self.gaps.extend(fresh.gaps);
        value
    }

    /// What was wrong, and what to hand to the next reading.
    pub fn finish(self) -> (Vec<Gap>, LastGood) {
        (self.gaps, self.now)
    }
}
