//! The room that a cluster gives to L1 and L3: as written, and as plain values.

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::field::{Amount, Count, Size, memory_quantity};
use crate::names;
use crate::problems::{Review, refusal};
use crate::schema::Rule;

const L1_SIZE: Size = Size(1 << 10, 4 << 40);
const L1_ENTRIES: Count<u64> = Count(1, 1_000_000_000);
const L3_SIZE: Size = Size(64 << 20, 64 << 40);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct L1 {
    /// The most that the copies take of a node's `memory`, which it may not exceed. They give way when memory is
    /// short. When absent: a twentieth of `memory`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = L1_SIZE)]
    pub size: Option<Amount>,
    /// The most copies on a node.
    #[schemars(transform = L1_ENTRIES)]
    pub max_entries: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(transform = Rule::new(
    "has(self.storageClassName) ? has(oldSelf.storageClassName) && self.storageClassName == oldSelf.storageClassName \
     : !has(oldSelf.storageClassName)",
    "is immutable: keep its present value, or remove l3, delete the claims and add l3 again",
).at("storageClassName"))]
pub struct L3 {
    /// The size of each node's volume. Raising it expands the volumes, if their storage class allows that.
    #[schemars(transform = L3_SIZE, transform = Size::only_grows())]
    pub size: Amount,
    /// The volumes' storage class. When absent: the default class.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    #[schemars(transform = Rule::new(names::OBJECT.expression("self"), names::OBJECT.requirement))]
    pub storage_class_name: Option<String>,
    /// What becomes of the volumes when the cluster is deleted. Scaling in, or removing `l3`, always keeps them.
    #[serde(default)]
    pub when_deleted: WhenDeleted,
    /// Encrypts keys and values on the volumes with AES-256-GCM. Adding it restarts the pods, one at a time; a new key
    /// does not. When absent: they are stored as they are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub encryption: Option<Encryption>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Encryption {
    /// A Secret with a key of 32 bytes under each id, raw or in hex or Base64, and under `current` the id to write with.
    #[schemars(transform = &names::OBJECT)]
    pub secret_name: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum WhenDeleted {
    #[default]
    Retain,
    Delete,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ValidL3 {
    pub size_bytes: u64,
    /// In canonical form.
    pub size: Quantity,
    pub storage_class_name: Option<String>,
    pub when_deleted: WhenDeleted,
    pub keys_secret_name: Option<String>,
}

impl Default for L1 {
    fn default() -> Self {
        Self { size: None, max_entries: 100_000 }
    }
}

/// The size, if one is given, and the most entries.
pub(super) fn read_l1(review: &mut Review, spec: &L1, memory_bytes: u64) -> (Option<u64>, u64) {
    const SIZE: &str = "spec.l1.size";
    let size_bytes = spec.size.as_ref().map(|size| review.take(SIZE, L1_SIZE.read(size)));
    if review.accepts(&[SIZE, "spec.memory"]) && size_bytes > Some(memory_bytes) {
        let requirement = format!("must be at most memory ({})", memory_quantity(memory_bytes).0);
        review.refuse(SIZE, refusal(&spec.size, &requirement));
    }
    (size_bytes, review.take("spec.l1.maxEntries", L1_ENTRIES.read(spec.max_entries)))
}

pub(super) fn read_l3(review: &mut Review, spec: &L3) -> ValidL3 {
    let size_bytes = review.take("spec.l3.size", L3_SIZE.read(&spec.size));
    let class = spec.storage_class_name.as_deref();
    ValidL3 {
        size_bytes,
        size: memory_quantity(size_bytes),
        storage_class_name: class.map(|name| review.take("spec.l3.storageClassName", names::OBJECT.read(name))),
        when_deleted: spec.when_deleted,
        keys_secret_name: spec.encryption.as_ref().map(|encryption| {
            review.take("spec.l3.encryption.secretName", names::OBJECT.read(&encryption.secret_name))
        }),
    }
}
