//! Which arguments of a request are keys.

use epsilon_resp::{Request, parse_integer};

/// Where a command has its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    None,
    /// Every `step`th argument from `first` to `last`. A `last` of -1 is the end of the request.
    Range {
        first: u8,
        last: i8,
        step: u8,
    },
    /// The argument at `count_at` says how many keys follow it. If it is not the first, the first is a key too.
    Counted {
        count_at: u8,
    },
    /// As `Counted`, but the first argument is a script and the second is the count.
    Script,
    /// The first argument, and the one after a `STORE` option.
    Sort,
}

impl Keys {
    pub(crate) const ONE: Self = Self::Range { first: 1, last: 1, step: 1 };
    pub(crate) const TWO: Self = Self::Range { first: 1, last: 2, step: 1 };
    pub(crate) const ALL: Self = Self::Range { first: 1, last: -1, step: 1 };
    pub(crate) const PAIRS: Self = Self::Range { first: 1, last: -1, step: 2 };

    #[inline]
    pub(crate) fn positions(self, request: Request<'_>) -> KeyPositions {
        let run = |next, end, step| KeyPositions { starts_with_first: false, next, end, step };
        match self {
            Keys::None => run(0, 0, 1),
            Keys::Range { first, last, step } => {
                let end = usize::try_from(last).map_or(request.len(), |last| request.len().min(last + 1));
                run(first.into(), end, step.into())
            }
            Keys::Counted { count_at } => {
                let first = usize::from(count_at) + 1;
                let count = request.get(first - 1).and_then(parse_integer).and_then(|count| count.try_into().ok());
                let end = count.map(|count| first.saturating_add(count)).filter(|end| *end <= request.len());
                KeyPositions { starts_with_first: count_at > 1, ..run(first, end.unwrap_or(first), 1) }
            }
            Keys::Script => {
                KeyPositions { starts_with_first: false, ..Keys::Counted { count_at: 2 }.positions(request) }
            }
            Keys::Sort => {
                let destination = sort_destination(request).map_or(run(0, 0, 1), |index| run(index, index + 1, 1));
                KeyPositions { starts_with_first: true, ..destination }
            }
        }
    }
}

fn sort_destination(request: Request<'_>) -> Option<usize> {
    let (mut index, mut destination) = (2, None);
    while index + 1 < request.len() {
        index += match &*crate::Keyword::new(request.arg(index)) {
            b"limit" => 3,
            b"by" | b"get" => 2,
            b"store" => {
                destination = Some(index + 1);
                2
            }
            _ => 1,
        };
    }
    destination
}

/// The indexes of a request's keys, in rising order.
#[derive(Clone, Debug)]
pub struct KeyPositions {
    starts_with_first: bool,
    next: usize,
    end: usize,
    step: usize,
}

impl Iterator for KeyPositions {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        if std::mem::take(&mut self.starts_with_first) {
            return Some(1);
        }
        let position = self.next;
        self.next += self.step;
        (position < self.end).then_some(position)
    }
}
