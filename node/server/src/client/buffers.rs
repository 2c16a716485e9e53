//! What a connection has only while it is busy. So idle ones cost little, and busy ones share warm memory.

use std::cell::RefCell;

use epsilon_resp::{Batch, Reply};

use super::pipeline::Plan;

/// Buffers that have grown beyond this are not kept for the next request.
pub const MAX_KEPT_BYTES: usize = 512 << 10;
const MAX_POOL_BYTES: usize = 8 << 20;
pub const MAX_POOL_LEN: usize = 64;

#[derive(Default)]
pub struct Buffers {
    pub input: Vec<u8>,
    pub batch: Batch,
    pub plan: Plan,
    pub output: Reply,
}

struct Pool {
    #[expect(clippy::vec_box, reason = "they move in and out for every request")]
    spares: Vec<Box<Buffers>>,
    bytes: usize,
}

thread_local! {
    static POOL: RefCell<Pool> = const { RefCell::new(Pool { spares: Vec::new(), bytes: 0 }) };
}

impl Buffers {
    #[inline]
    pub fn borrow() -> Box<Self> {
        let spare = POOL.with_borrow_mut(|pool| pool.spares.pop().inspect(|spare| pool.bytes -= spare.bytes()));
        spare.unwrap_or_default()
    }

    #[inline]
    pub fn give_back(self: Box<Self>) {
        POOL.with_borrow_mut(|pool| {
            let bytes = self.bytes();
            if bytes <= MAX_KEPT_BYTES && pool.bytes + bytes <= MAX_POOL_BYTES && pool.spares.len() < MAX_POOL_LEN {
                pool.bytes += bytes;
                pool.spares.push(self);
            }
        });
    }

    /// Returns about what it holds then.
    pub fn trim_to(&mut self, max_spare_bytes: usize) -> usize {
        if self.spare_bytes() > max_spare_bytes {
            self.input.shrink_to(2 * self.input.len());
            (self.batch, self.plan, self.output.bytes) = Default::default();
        }
        self.input.len() + self.spare_bytes()
    }

    #[inline]
    fn bytes(&self) -> usize {
        self.input.capacity() + self.output.bytes.capacity()
    }

    /// Room beyond twice the input is left over from earlier requests.
    fn spare_bytes(&self) -> usize {
        self.input.capacity().saturating_sub(2 * self.input.len()) + self.output.bytes.capacity()
    }
}
