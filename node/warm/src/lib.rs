//! What a warm-up Job runs.
