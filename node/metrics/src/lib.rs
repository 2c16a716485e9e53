//! What the node and the operator share in serving metrics.
//!
//! - A [`Table`] turns figures that are kept elsewhere into labelled metrics, for the length of one scrape.
//! - An [`Exposition`] is the answer to a scrape, in the format that was asked for.
//! - [`checks`] hold that answer to `promtool` and to the manual, for the tests of both programs.

pub mod checks;
mod exposition;
mod table;

pub use exposition::Exposition;
pub use table::{ConstHistogram, Labels, Table};
