//! The Epsilon cache node.
