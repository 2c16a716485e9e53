//! The OpenAPI schemas: `resource` shapes one for the API server, `rule` adds CEL to it, and `structure` holds a value
//! against one.

mod resource;
mod rule;
pub(crate) mod structure;

pub(crate) use resource::{conditions, inlined, resource};
pub(crate) use rule::Rule;
