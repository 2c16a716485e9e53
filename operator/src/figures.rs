//! Live figures for a status: rounded and paced, so that a busy cache does not keep the API server busy.

use std::time::{Duration, Instant};

/// The least time between two changes of a resource's figures.
pub const PACE: Duration = Duration::from_secs(30);

/// Such as `950`, `1.2k`, `48k` or `3M`.
pub fn count(number: u64) -> String {
    rounded(number, 1000, ["", "k", "M", "G", "T", "P", "E"])
}

/// Such as `512`, `12Mi` or `1.5Gi`.
pub fn size(bytes: u64) -> String {
    rounded(bytes, 1024, ["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"])
}

/// Such as `800ns`, `1.2us` or `3ms`.
pub fn duration(nanoseconds: u64) -> String {
    rounded(nanoseconds, 1000, ["ns", "us", "ms", "s", "ks", "Ms", "Gs"])
}

/// Such as `61%`. Empty when there is no whole to take a share of.
pub fn percent(part: u64, whole: u64) -> String {
    let (part, whole) = (u128::from(part), u128::from(whole));
    (part * 100 + whole / 2).checked_div(whole).map(|percent| format!("{percent}%")).unwrap_or_default()
}

/// Such as `0.4%`, for a share that should be nothing: only nothing shows as `0%`.
pub fn rate(part: u64, whole: u64) -> Option<String> {
    let tenths = (whole > 0).then(|| (u128::from(part) * 1000).div_ceil(whole.into()))?;
    Some(format!("{}%", tenths as f64 / 10.0))
}

fn rounded(number: u64, step: u16, units: [&str; 7]) -> String {
    let (mut amount, mut unit) = (number as f64, 0);
    while amount.round() >= f64::from(step) {
        (amount, unit) = (amount / f64::from(step), unit + 1);
    }
    let amount = if amount < 10.0 { (amount * 10.0).round() / 10.0 } else { amount.round() };
    format!("{amount}{}", units[unit])
}

/// Figures that change at most once in each [`PACE`]. A change after a quiet spell shows at once.
#[derive(Debug, Default)]
pub struct Paced<T> {
    shown: T,
    changed_at: Option<Instant>,
}

impl<T: PartialEq> Paced<T> {
    /// The figures to show: `latest`, unless it is too soon.
    pub fn offer(&mut self, latest: T, now: Instant) -> &T {
        if latest != self.shown && self.changed_at.is_none_or(|changed_at| now >= changed_at + PACE) {
            (self.shown, self.changed_at) = (latest, Some(now));
        }
        &self.shown
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_rounded_to_a_few_digits() {
        let counts = [0, 999, 1000, 1249, 9960, 48_321, 999_499, 999_500, u64::MAX].map(count);
        assert_eq!(counts, ["0", "999", "1k", "1.2k", "10k", "48k", "999k", "1M", "18E"]);
        assert_eq!([512, 12 << 20, 3 << 29, (1 << 30) - 1].map(size), ["512", "12Mi", "1.5Gi", "1Gi"]);
        assert_eq!([percent(605, 1000), percent(0, 7), percent(u64::MAX, u64::MAX)], ["61%", "0%", "100%"]);
        assert_eq!(percent(0, 0), "");
        assert_eq!([rate(0, 9), rate(1, 1_000_000), rate(1, 4)].map(Option::unwrap), ["0%", "0.1%", "25%"]);
    }

    #[test]
    fn a_figure_holds_for_the_pace_after_it_changes() {
        let (mut paced, start) = (Paced::default(), Instant::now());
        let offers = [(1, 0), (2, 29), (3, 30), (3, 70), (4, 71)];
        let shown = offers.map(|(latest, second)| *paced.offer(latest, start + Duration::from_secs(second)));
        assert_eq!(shown, [1, 1, 3, 3, 4]);
    }
}
