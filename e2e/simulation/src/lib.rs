//! A seeded simulation of the planner and replication under faults.
