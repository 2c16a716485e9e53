//! Bounds the bodies that are in flight together, those coming in and those going out.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::http::problem::Problem;
use crate::node::Node;

/// So much of each request is not counted, so that small ones go on while large ones fill the budget.
const FREE_BYTES: usize = 4 << 10;
/// Beside one value of the largest size.
const SPARE_BYTES: usize = 2 << 20;

#[derive(Clone)]
pub struct Budget {
    node: Arc<Node>,
    used_bytes: Arc<AtomicUsize>,
}

/// One request's part, given back when it is dropped.
pub struct Charge {
    budget: Budget,
    bytes: usize,
}

impl Budget {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, used_bytes: Arc::default() }
    }

    pub fn open(&self) -> Charge {
        Charge { budget: self.clone(), bytes: 0 }
    }
}

impl Charge {
    /// Raises the charge to what holding that much costs. It does not wait, as two half-read bodies would wait for
    /// each other.
    pub fn cover(&mut self, held_bytes: usize) -> Result<(), Problem> {
        let more_bytes = held_bytes.saturating_sub(FREE_BYTES + self.bytes);
        if more_bytes == 0 {
            return Ok(());
        }
        let max_bytes = self.budget.node.configuration.load().max_value_bytes() + SPARE_BYTES;
        let raise = |used_bytes: usize| Some(used_bytes + more_bytes).filter(|&sum| sum <= max_bytes);
        self.budget.used_bytes.fetch_update(Relaxed, Relaxed, raise).map_err(|_| {
            Problem::unavailable(format_args!("the bodies in flight may take {max_bytes} bytes together, and they do"))
        })?;
        self.bytes += more_bytes;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.used_bytes.fetch_sub(self.bytes, Relaxed);
    }
}
