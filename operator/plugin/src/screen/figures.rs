//! Numbers as a person reads them.

use jiff::SignedDuration;

/// Such as `950`, `1.2k` or `48M`.
pub fn count(number: f64) -> String {
    scaled(number, 1000.0, ["", "k", "M", "G", "T"])
}

/// Such as `512B`, `1.5Mi` or `12Gi`.
pub fn size(bytes: u64) -> String {
    scaled(bytes as f64, 1024.0, ["B", "Ki", "Mi", "Gi", "Ti"])
}

/// Such as `96.2%`, for 0.962.
pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

pub fn share(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

/// Such as `250ms` or `4m 58s`.
pub fn duration(milliseconds: u64) -> String {
    let shown = if milliseconds < 1000 { milliseconds } else { milliseconds - milliseconds % 1000 };
    format!("{:#}", SignedDuration::from_millis(shown.try_into().unwrap_or(i64::MAX)))
}

/// Such as `1 key` or `2 keys`.
pub fn plural(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn scaled(number: f64, step: f64, units: [&str; 5]) -> String {
    let power = (1..units.len() as i32).take_while(|power| (number / step.powi(power - 1)).round() >= step).count();
    let amount = number / step.powi(power as i32);
    let digits = format!("{amount:.*}", usize::from(amount < 100.0));
    format!("{}{}", digits.trim_end_matches(".0"), units[power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_have_three_digits_at_most() {
        assert_eq!([0.0, 0.5, 100.0, 999.6, 48_321.0, 1e15].map(count), ["0", "0.5", "100", "1k", "48.3k", "1000T"]);
        assert_eq!([0, 512, 3 << 19, 256 << 20, (1 << 30) - 1].map(size), ["0B", "512B", "1.5Mi", "256Mi", "1Gi"]);
        assert_eq!([250, 298_700, 7_200_000].map(duration), ["250ms", "4m 58s", "2h"]);
    }
}
