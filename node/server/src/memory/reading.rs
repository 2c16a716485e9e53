//! What follows from the process's size at one moment. Nothing here has an effect.

use epsilon_control::data_budget_bytes;

/// Below this the program itself is most of the limit, and only the budget applies.
pub const MIN_GOVERNED_BYTES: u64 = 48 << 20;
/// Huge pages speed up a large table, but the half-used ones cost ten megabytes and more.
const HUGE_PAGES_MIN_LIMIT_BYTES: u64 = 512 << 20;
const HUGE_PAGES_MIN_USED_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub limit_bytes: u64,
    pub budget_bytes: u64,
    pub used_bytes: u64,
    pub resident_bytes: u64,
}

impl Reading {
    /// The rest of the limit is for requests under way, and for the kernel's socket buffers and page tables.
    pub fn ceiling_bytes(self) -> u64 {
        if self.limit_bytes < MIN_GOVERNED_BYTES {
            return u64::MAX;
        }
        self.limit_bytes - self.limit_bytes / 32 - (7 << 20)
    }

    /// The least change in size that is worth acting on.
    pub fn step_bytes(self) -> u64 {
        self.limit_bytes / 64 + (1 << 20)
    }

    /// What is resident and not in the books: the program, buffers, and the allocator's holes and empty pages.
    pub fn overhead_bytes(self) -> u64 {
        self.resident_bytes.saturating_sub(self.used_bytes)
    }

    pub fn is_over_ceiling(self) -> bool {
        self.resident_bytes > self.ceiling_bytes()
    }

    /// Reclaiming makes requests wait, and with this much room nothing needs it.
    pub fn is_roomy(self) -> bool {
        self.resident_bytes < self.limit_bytes / 2
    }

    /// So near that the next compaction would be due at once, and gain as little as the last.
    pub fn is_near_ceiling(self) -> bool {
        self.resident_bytes + self.step_bytes() / 2 > self.ceiling_bytes()
    }

    /// How large a compaction may make the process. It is counted from the gate, so that attempts do not add up.
    pub fn compaction_peak_bytes(self, gate_bytes: u64) -> u64 {
        gate_bytes.saturating_add(self.step_bytes()).max(self.resident_bytes + self.step_bytes() / 4)
    }

    /// The next budget of a process that is at its ceiling. It is reckoned from what is used, so asking again before
    /// the evictions are done takes no more.
    pub fn lowered_budget_bytes(self) -> u64 {
        let floor_bytes = data_budget_bytes(self.limit_bytes) / 8;
        self.used_bytes.saturating_sub(self.step_bytes()).max(floor_bytes).min(self.budget_bytes)
    }

    /// The budget with what there is room for again. A step is kept free, or every little change would need a
    /// compaction.
    pub fn recovered_budget_bytes(self) -> u64 {
        let room_bytes = self.ceiling_bytes().saturating_sub(self.resident_bytes + self.step_bytes());
        let fitting_bytes = if room_bytes > 0 { self.used_bytes.saturating_add(room_bytes) } else { 0 };
        fitting_bytes.max(self.budget_bytes).min(data_budget_bytes(self.limit_bytes))
    }

    /// The size at which requests wait. It stays above the ceiling while a node shrinks to a lower limit, so that
    /// clients are served meanwhile, and follows the process down.
    pub fn gate_bytes(self, before_bytes: u64) -> u64 {
        before_bytes.min(self.resident_bytes + 2 * self.step_bytes()).max(self.ceiling_bytes())
    }

    /// Not near the ceiling or with many holes, since the kernel fills holes in to make huge pages.
    pub fn suits_huge_pages(self) -> bool {
        self.limit_bytes >= HUGE_PAGES_MIN_LIMIT_BYTES
            && self.used_bytes >= HUGE_PAGES_MIN_USED_BYTES
            && self.overhead_bytes() < 3 * self.step_bytes()
            && self.resident_bytes + self.step_bytes() < self.ceiling_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MI: u64 = 1 << 20;

    /// The ceiling is 365, a step 7 and the full budget 336.
    fn reading(budget: u64, used: u64, resident: u64) -> Reading {
        Reading {
            limit_bytes: 384 * MI,
            budget_bytes: budget * MI,
            used_bytes: used * MI,
            resident_bytes: resident * MI,
        }
    }

    #[test]
    fn budget_gives_way_once_for_one_excess() {
        assert_eq!(reading(336, 336, 368).lowered_budget_bytes(), 329 * MI);
        assert_eq!(reading(329, 336, 368).lowered_budget_bytes(), 329 * MI);
    }

    #[test]
    fn budget_keeps_an_eighth() {
        assert_eq!(reading(45, 45, 380).lowered_budget_bytes(), 42 * MI);
    }

    #[test]
    fn budget_recovers_as_far_as_there_is_room() {
        assert_eq!(reading(200, 210, 364).recovered_budget_bytes(), 200 * MI);
        assert_eq!(reading(200, 200, 300).recovered_budget_bytes(), 258 * MI);
        assert_eq!(reading(200, 200, 210).recovered_budget_bytes(), 336 * MI);
    }

    #[test]
    fn gate_follows_a_shrinking_node_down_to_its_ceiling_and_never_up() {
        assert_eq!(reading(336, 800, 900).gate_bytes(985 * MI), 914 * MI);
        assert_eq!(reading(336, 800, 910).gate_bytes(914 * MI), 914 * MI);
        assert_eq!(reading(336, 336, 345).gate_bytes(914 * MI), 365 * MI);
    }

    #[test]
    fn full_budget_leaves_steps_to_spare_under_the_ceiling() {
        for limit_bytes in [48 * MI, 64 * MI, 256 * MI, 1024 * MI, 65_536 * MI] {
            let reading = Reading { limit_bytes, ..reading(0, 0, 0) };
            assert!(data_budget_bytes(limit_bytes) + 3 * reading.step_bytes() < reading.ceiling_bytes());
        }
    }

    #[test]
    fn huge_pages_are_for_large_nodes_with_data_and_room() {
        let large = |used, resident| Reading { limit_bytes: 1024 * MI, ..reading(900, used, resident) };
        assert!(large(500, 520).suits_huge_pages());
        for unsuited in [large(0, 3), large(500, 700), large(940, 980), reading(336, 100, 105)] {
            assert!(!unsuited.suits_huge_pages(), "{unsuited:?}");
        }
    }
}
