//! The OpenAPI schemas: `resource` shapes one for the API server, `rule` adds CEL to it, and `structure` holds a value
//! against one.

mod resource;
mod rule;
pub(crate) mod structure;

pub(crate) use resource::{conditions, inlined, keyed_by_name, resource};
pub(crate) use rule::{OneOf, Rule};
