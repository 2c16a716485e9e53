//! Which step a node's errors call for. It reads no clock: it is advanced once a second.

use std::collections::VecDeque;

use super::Category;

const WINDOW_SECONDS: usize = 10;
/// Fewer say nothing, however few the requests.
const MIN_FAULTS: u64 = 5;
/// How long the errors must call for a lower step before it is taken.
const FIRST_CALM_SECONDS: u32 = 5;
const MAX_CALM_SECONDS: u32 = 600;
/// A relapse after this long counts as a first time.
const FORGET_SECONDS: u32 = 3600;

/// Each includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    #[default]
    Normal,
    Warning,
    /// No refresh, shadow comparison or promotion to L1.
    Shedding,
    /// If the faults are its own, it asks the operator to move its primaries.
    HandingOff,
    /// A read that the cache cannot answer at once goes to its origin.
    PassingThrough,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub requests: u64,
    /// By [`Category`].
    pub errors: [u64; Category::ALL.len()],
}

#[derive(Default)]
pub struct Ladder {
    step: Step,
    asks_relief: bool,
    seconds: VecDeque<Tally>,
    calm_seconds: u32,
    /// A node that has been relieved sees no errors, cured or not. So each relapse doubles the calm that it needs.
    reliefs: u32,
}

impl Step {
    const ALL: [Self; 5] = [Self::Normal, Self::Warning, Self::Shedding, Self::HandingOff, Self::PassingThrough];

    pub fn name(self) -> &'static str {
        ["normal", "warning", "shedding", "handing-off", "passing-through"][self as usize]
    }

    /// The highest that errors of these kinds call for.
    pub fn called_for(tally: Tally, categories: &[Category]) -> Self {
        match tally.percent(categories) {
            _ if tally.count(categories) < MIN_FAULTS => Self::Normal,
            50.. => Self::PassingThrough,
            20.. => Self::HandingOff,
            5.. => Self::Shedding,
            1.. => Self::Warning,
            0 => Self::Normal,
        }
    }
}

impl Tally {
    pub fn since(self, earlier: Self) -> Self {
        self.combine(earlier, u64::saturating_sub)
    }

    pub fn count(self, categories: &[Category]) -> u64 {
        categories.iter().map(|&category| self.errors[category as usize]).sum()
    }

    /// Of the requests. One is counted as it comes and its error later, so errors can outnumber them.
    pub fn rate(self, categories: &[Category]) -> f64 {
        self.count(categories) as f64 / self.requests.max(self.count(categories)).max(1) as f64
    }

    pub fn percent(self, categories: &[Category]) -> u8 {
        (100.0 * self.rate(categories)) as u8
    }

    fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        let errors = std::array::from_fn(|at| operation(self.errors[at], other.errors[at]));
        Self { requests: operation(self.requests, other.requests), errors }
    }
}

impl Ladder {
    pub fn step(&self) -> Step {
        self.step
    }

    pub fn asks_relief(&self) -> bool {
        self.asks_relief
    }

    pub fn lately(&self) -> Tally {
        self.seconds.iter().fold(Tally::default(), |sum, &second| sum.combine(second, u64::saturating_add))
    }

    /// It climbs one step in each second that brings new faults, so a single burst costs no more than a warning.
    pub fn advance(&mut self, second: Tally) {
        self.seconds.push_back(second);
        self.seconds.drain(..self.seconds.len().saturating_sub(WINDOW_SECONDS));
        let lately = self.lately();
        let called_for = Step::called_for(lately, Category::FAULTS);
        let is_calm = called_for < self.step || called_for == Step::Normal;
        self.calm_seconds = if is_calm { self.calm_seconds.saturating_add(1) } else { 0 };
        if called_for > self.step && second.count(Category::FAULTS) > 0 {
            self.step = Step::ALL[self.step as usize + 1];
        } else if called_for < self.step && self.calm_seconds >= self.needed_calm_seconds() {
            self.step = called_for;
        } else if self.calm_seconds > FORGET_SECONDS {
            self.reliefs = 0;
        }
        let is_to_blame = || Step::called_for(lately, Category::OWN) >= Step::HandingOff;
        let asks_relief = self.step >= Step::HandingOff && (self.asks_relief || is_to_blame());
        self.reliefs += u32::from(asks_relief && !self.asks_relief);
        self.asks_relief = asks_relief;
    }

    fn needed_calm_seconds(&self) -> u32 {
        let relapses = if self.asks_relief { self.reliefs - 1 } else { 0 };
        FIRST_CALM_SECONDS.saturating_mul(2u32.saturating_pow(relapses)).min(MAX_CALM_SECONDS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Seconds of 1,000 requests, of which so many fail. Returns the step after each.
    fn run(ladder: &mut Ladder, seconds: usize, category: Category, failures: u64) -> Vec<Step> {
        let mut second = Tally { requests: 1000, ..Tally::default() };
        second.errors[category as usize] = failures;
        (0..seconds).map(|_| (ladder.advance(second), ladder.step()).1).collect()
    }

    fn seconds_to_recover(ladder: &mut Ladder) -> usize {
        (1..).find(|_| run(ladder, 1, Category::Disk, 0) == [Step::Normal]).unwrap()
    }

    #[test]
    fn each_rate_has_its_step_and_none_is_skipped() {
        for (failures, step) in [9, 10, 50, 200, 500].into_iter().zip(Step::ALL) {
            assert_eq!(run(&mut Ladder::default(), 20, Category::Cluster, failures)[19], step);
        }
        assert_eq!(run(&mut Ladder::default(), 4, Category::Disk, 1000), Step::ALL[1..]);
    }

    #[test]
    fn one_burst_only_warns_and_neither_clients_nor_origins_move_it() {
        let mut ladder = Ladder::default();
        run(&mut ladder, 1, Category::Cluster, 1_000_000);
        assert_eq!(run(&mut ladder, 9, Category::Cluster, 0), [Step::Warning; 9]);
        for category in [Category::Origin, Category::Memory, Category::Client, Category::Access] {
            assert_eq!(run(&mut Ladder::default(), 20, category, 1000), [Step::Normal; 20]);
        }
    }

    #[test]
    fn only_its_own_faults_ask_for_relief_and_each_relapse_keeps_it_longer() {
        let mut ladder = Ladder::default();
        run(&mut ladder, 20, Category::Cluster, 1000);
        assert!(!ladder.asks_relief());
        let first = seconds_to_recover(&mut ladder);
        let mut relapse = |after_seconds| {
            run(&mut ladder, after_seconds, Category::Disk, 0);
            run(&mut ladder, 20, Category::Disk, 1000);
            assert!(ladder.asks_relief());
            seconds_to_recover(&mut ladder)
        };
        let times: Vec<_> = (0..10).map(|_| relapse(0)).collect();
        assert!(first <= 15 && times[0] == first && times[..8].is_sorted_by(|a, b| a < b), "{first} {times:?}");
        assert_eq!((times[8], relapse(4000)), (times[9], first));
    }
}
