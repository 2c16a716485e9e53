//! The memory tier: tables, expiry, eviction and accounting.

pub mod curve;

pub use curve::CurveEstimator;
