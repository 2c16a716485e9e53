//! Who may use a cluster, and what is written down about that: as written, and as a node takes it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use epsilon_control::access as resolved;

use crate::field::template;
use crate::names;
use crate::policy::{MAX_PREFIX_LENGTH, MAX_PREFIXES, REQUEST_RATE};
use crate::problems::Review;
use crate::references::{Reference, Resolver, contents};
use crate::schema::{self, Rule};

const NAME_REQUIREMENT: &str = "must not be default, which is the user of the connection Secret";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Auth {
    /// Whether clients must give a password. The default user's is generated into the Secret `NAME-connection`. With
    /// `false`, a client that does not log in may do anything, whatever `users` says.
    pub required: bool,
    /// Users besides the default one, the same on every port.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), transform = schema::keyed_by_name)]
    pub users: Vec<User>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct User {
    /// The name to log in with.
    #[schemars(transform = &names::USER, transform = Rule::new("self != 'default'", NAME_REQUIREMENT))]
    pub name: String,
    /// A Secret with the key `password`, and during a rotation `previousPassword`.
    #[schemars(transform = &names::OBJECT)]
    pub secret_name: String,
    /// What the user may do.
    #[serde(default)]
    pub access: AccessLevel,
    /// The user sees only keys with these prefixes, in which `$(user)` stands for its name. When absent: every key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_PREFIXES), inner(length(max = MAX_PREFIX_LENGTH)))]
    pub prefixes: Option<Vec<String>>,
    /// The user's requests beyond this rate, on one node, are refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = REQUEST_RATE)]
    pub requests_per_second: Option<i64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum AccessLevel {
    ReadOnly,
    #[default]
    ReadWrite,
    Admin,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Audit {
    /// Which operations get a line in the nodes' logs. Each level includes those before it.
    pub level: AuditLevel,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum AuditLevel {
    None,
    #[default]
    Invalidations,
    Writes,
    All,
}

impl Default for Auth {
    fn default() -> Self {
        Self { required: true, users: Vec::new() }
    }
}

pub(super) fn read_audit(spec: &Audit) -> resolved::AuditLevel {
    match spec.level {
        AuditLevel::None => resolved::AuditLevel::None,
        AuditLevel::Invalidations => resolved::AuditLevel::Invalidations,
        AuditLevel::Writes => resolved::AuditLevel::Writes,
        AuditLevel::All => resolved::AuditLevel::All,
    }
}

pub(super) fn review(review: &mut Review, users: &[User]) {
    names::review_distinct(review, "spec.auth.users", users.iter().map(|user| &user.name));
    for (index, user) in users.iter().enumerate() {
        let at = |name: &str| format!("spec.auth.users[{index}].{name}");
        names::USER.review(review, &at("name"), Some(&user.name));
        if user.name == "default" {
            review.refuse(at("name"), NAME_REQUIREMENT);
        }
        names::OBJECT.review(review, &at("secretName"), Some(&user.secret_name));
        if user.prefixes.as_ref().is_some_and(Vec::is_empty) {
            review.refuse(at("prefixes"), "must list at least one prefix, or be left out to mean every key");
        }
        for (index, prefix) in user.prefixes.iter().flatten().enumerate() {
            review.take(&at(&format!("prefixes[{index}]")), template::check(prefix, &["user"]));
        }
        if let Some(rate) = user.requests_per_second {
            review.take(&at("requestsPerSecond"), REQUEST_RATE.read(rate));
        }
    }
}

/// A user whose Secret cannot be had has no password, and so cannot log in.
pub(super) fn resolve(resolver: &mut Resolver<'_>, users: &[User]) -> Vec<resolved::User> {
    let resolve = |(index, user): (usize, &User)| {
        let field = format!("spec.auth.users[{index}].secretName");
        let passwords = resolver.read(&field, Reference::secret(&user.secret_name), contents::passwords);
        resolved::User {
            name: user.name.clone(),
            passwords: passwords.unwrap_or_default(),
            access: match user.access {
                AccessLevel::ReadOnly => resolved::AccessLevel::ReadOnly,
                AccessLevel::ReadWrite => resolved::AccessLevel::ReadWrite,
                AccessLevel::Admin => resolved::AccessLevel::Admin,
            },
            prefixes: user.prefixes.iter().flatten().map(|prefix| prefix.replace("$(user)", &user.name)).collect(),
            requests_per_second: user.requests_per_second.map(i64::unsigned_abs),
        }
    };
    users.iter().enumerate().map(resolve).collect()
}
