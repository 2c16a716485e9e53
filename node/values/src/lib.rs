//! Hashes, sets, sorted sets and lists, and the changes made to them.
