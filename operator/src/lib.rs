//! The Epsilon operator.
