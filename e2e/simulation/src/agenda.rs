//! Simulated time, the one source of chance, and the trace.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt::Arguments;
use std::ops::Range;

use crate::network::{Process, Socket};

/// Takes the lines of a run's trace.
pub type Trace = Box<dyn FnMut(String)>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    Tick(Process),
    /// The next packet for this socket is due.
    Arrival(Socket),
    /// An operator's call reaches the API server, or its answer comes back.
    Call(usize),
    Kubernetes,
    Request,
    Script,
}

pub struct Agenda {
    pub now_ms: u64,
    pub random: fastrand::Rng,
    /// By time, then by the order in which they were planned.
    events: BinaryHeap<Reverse<(u64, u64, Event)>>,
    planned: u64,
    trace: Option<Trace>,
}

impl Agenda {
    pub fn new(seed: u64, trace: Option<Trace>) -> Self {
        Self { now_ms: 0, random: fastrand::Rng::with_seed(seed), events: BinaryHeap::new(), planned: 0, trace }
    }

    pub fn at(&mut self, time_ms: u64, event: Event) {
        self.planned += 1;
        self.events.push(Reverse((time_ms.max(self.now_ms), self.planned, event)));
    }

    pub fn after(&mut self, delay_ms: u64, event: Event) {
        self.at(self.now_ms + delay_ms, event);
    }

    /// Moves the clock on to the next event.
    pub fn advance(&mut self) -> Event {
        let Reverse((time_ms, _, event)) = self.events.pop().expect("Kubernetes always plans its next turn");
        self.now_ms = time_ms;
        event
    }

    /// A moment that is some way ahead.
    pub fn soon(&mut self, delay_ms: Range<u64>) -> u64 {
        self.now_ms + self.random.u64(delay_ms)
    }

    pub fn one_in(&mut self, times: u32) -> bool {
        self.random.u32(..times) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    pub fn note(&mut self, line: Arguments) {
        if let Some(trace) = &mut self.trace {
            trace(format!("{:>7} {line}", self.now_ms));
        }
    }
}
