//! Invalidation events: where they come from, and which keys they name.
