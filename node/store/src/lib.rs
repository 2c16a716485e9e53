//! The memory tier: tables, expiry, eviction and accounting.
