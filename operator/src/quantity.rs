//! Reading the quantities that the API server hands back, in whichever form it chose.

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

pub fn bytes(quantity: &Quantity) -> Option<u64> {
    thousandths(&quantity.0)?.div_ceil(1000).try_into().ok()
}

/// A quantity in thousandths, rounded up, which is all the precision that the API server keeps for resources.
pub fn thousandths(quantity: &str) -> Option<u128> {
    let quantity = quantity.strip_prefix('+').unwrap_or(quantity);
    let (number, suffix) = quantity.split_at(quantity.find(char::is_alphabetic).unwrap_or(quantity.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let position = |suffixes: &[&str]| suffixes.iter().position(|&known| known == suffix);
    let (power_of_two, power_of_ten) = if let Some(index) = position(&["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]) {
        (10 * (index + 1), 0)
    } else if let Some(index) = position(&["n", "u", "m", "", "k", "M", "G", "T", "P", "E"]) {
        (0, 3 * index as i64 - 9)
    } else {
        (0, suffix.strip_prefix(['e', 'E'])?.parse::<i16>().ok()?.into())
    };
    let digits = format!("{whole}{fraction}").parse::<u128>().ok()?.checked_mul(1 << power_of_two)?;
    let power_of_ten = power_of_ten + 3 - fraction.len() as i64;
    let scale = 10u128.checked_pow(power_of_ten.unsigned_abs().try_into().ok()?)?;
    if power_of_ten < 0 { Some(digits.div_ceil(scale)) } else { digits.checked_mul(scale) }
}
