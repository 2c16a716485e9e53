//! The kinds of value that a spec is made of.
//!
//! A value is kept as it was written, so a resource with a bad one still deserializes and can be told what is wrong.
//! Its bounds are a constant that serves twice: as a schemars transform it puts the rule in the schema, and its `read`
//! applies the same rule in Rust.

mod amount;
mod count;
mod duration;
mod schedule;
pub(crate) mod template;
mod url;

pub use amount::{Amount, parse_size};
pub(crate) use amount::{Cores, Share, Size, cpu_quantity, memory_quantity};
pub(crate) use count::Count;
pub(crate) use duration::{AtLeast, in_order};
pub use duration::{DurationText, parse as parse_duration};
pub(crate) use schedule::{SCHEDULE_REQUIREMENT, read_schedule, read_time_zone};
pub(crate) use url::{HTTP, NATS, REDIS, read_host_and_port};
