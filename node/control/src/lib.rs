//! What the operator and the cache nodes say to each other.
