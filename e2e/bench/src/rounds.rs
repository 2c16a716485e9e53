//! Repeated measurements, in which the subjects take turns so that a busy spell on the machine falls on all of them.

use anyhow::Result;

/// Stands for the figure of a round that its subject could not do.
pub const FAILED: f64 = f64::NAN;

/// The machine's speed drifts within seconds, so a round of a short measurement is made of this many turns each.
const TURNS_IN_A_ROUND: usize = 5;

/// One figure, measured at least once.
#[derive(Clone, Debug, PartialEq)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn single(figure: f64) -> Self {
        Self(vec![figure])
    }

    /// [`FAILED`] if any round did.
    pub fn median(&self) -> f64 {
        if self.0.iter().any(|figure| figure.is_nan()) {
            return FAILED;
        }
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
    }

    /// Half the range, as a percentage of the median. `None` for a single measurement or a median of zero.
    pub fn spread_percent(&self) -> Option<f64> {
        let range = self.0.iter().copied().reduce(f64::max)? - self.0.iter().copied().reduce(f64::min)?;
        (self.0.len() > 1 && self.median() > 0.0).then(|| 50.0 * range / self.median())
    }
}

/// Takes `N` figures from each subject in each round, and returns them by figure and then by subject. A different
/// subject goes first in each round.
pub fn alternate<Subject, const N: usize>(
    rounds: usize,
    subjects: &[Subject],
    mut measure: impl FnMut(&Subject) -> Result<[f64; N]>,
) -> Result<[Vec<Samples>; N]> {
    let mut figures = std::array::from_fn(|_| vec![Samples(Vec::new()); subjects.len()]);
    for round in 0..rounds {
        for subject in (0..subjects.len()).map(|turn| (round + turn) % subjects.len()) {
            for (by_subject, figure) in figures.iter_mut().zip(measure(&subjects[subject])?) {
                by_subject[subject].0.push(figure);
            }
        }
    }
    Ok(figures)
}

/// As [`alternate`], but each round's figure is the mean of several turns.
pub fn interleave<Subject, const N: usize>(
    rounds: usize,
    subjects: &[Subject],
    measure: impl FnMut(&Subject) -> Result<[f64; N]>,
) -> Result<[Vec<Samples>; N]> {
    let mut figures = alternate(rounds * TURNS_IN_A_ROUND, subjects, measure)?;
    for Samples(turns) in figures.iter_mut().flatten() {
        *turns = turns.chunks(TURNS_IN_A_ROUND).map(|round| round.iter().sum::<f64>() / round.len() as f64).collect();
    }
    Ok(figures)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subjects_take_turns_to_go_first_and_keep_their_own_figures() {
        let mut turn = 0.0;
        let [names, turns] = alternate(3, &[10.0, 20.0], |&name| {
            turn += 1.0;
            Ok([name, turn])
        })
        .unwrap();
        assert_eq!(names, [Samples(vec![10.0; 3]), Samples(vec![20.0; 3])]);
        assert_eq!(turns, [Samples(vec![1.0, 4.0, 5.0]), Samples(vec![2.0, 3.0, 6.0])]);

        let mut turns = (1..).map(f64::from);
        assert_eq!(interleave(2, &[()], |()| Ok([turns.next().unwrap()])).unwrap(), [[Samples(vec![3.0, 8.0])]]);
    }

    #[test]
    fn an_outlier_widens_the_spread_and_leaves_the_median() {
        let samples = Samples(vec![11.0, 1.0, 10.0]);
        assert_eq!((samples.median(), samples.spread_percent()), (10.0, Some(50.0)));
        assert_eq!(Samples(vec![4.0, 1.0, 2.0, 9.0]).median(), 3.0);
        assert_eq!(Samples::single(1.0).spread_percent(), None);
    }
}
