//! The arithmetic of `INCRBYFLOAT`. Redis does it in the 80-bit floats of x86 and prints 17 decimals, which is why
//! 0.1 + 0.2 is 0.3 there. Doubles would store other digits, so the wider type is emulated, on every processor.

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use crate::CommandError;

const DECIMALS: usize = 17;

#[derive(Clone, Copy)]
pub(crate) struct ExtendedFloat(X87DoubleExtended);

impl ExtendedFloat {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    pub fn parse(text: &[u8]) -> Option<Self> {
        const MAX_TEXT_BYTES: usize = 5 << 10;
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT_BYTES)?;
        // The standard parser decides what is well formed, and knows every spelling of infinity.
        let double = text.parse::<f64>().ok().filter(|double| !double.is_nan())?;
        if double.is_infinite() && !text.contains(|character: char| character.is_ascii_digit()) {
            return Some(Self(X87DoubleExtended::INFINITY));
        }
        let parsed = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
        (parsed.value.is_finite() && !vanished).then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum in plain decimal notation, without trailing zeros.
    pub fn sum_text(self, other: Self) -> Result<String, CommandError> {
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return Err(CommandError::Invalid("increment would produce NaN or Infinity"));
        }
        let bits = sum.abs().to_bits();
        let (significand, exponent) = (bits as u64, (bits >> 64) as i32 - X87DoubleExtended::MAX_EXP - 63);
        let magnitude = match u32::try_from(exponent) {
            Ok(doublings) => whole_text(significand, doublings),
            Err(_) => fraction_text(significand, exponent.unsigned_abs()),
        };
        Ok(if sum.is_negative() && magnitude != "0" { format!("-{magnitude}") } else { magnitude })
    }
}

fn fraction_text(significand: u64, halvings: u32) -> String {
    const SCALE: u128 = 10u128.pow(DECIMALS as u32);
    // The product is under 2^121, so any longer shift gives zero too.
    let (product, shift) = (u128::from(significand) * SCALE, halvings.min(127));
    let half_to_even = (1 << (shift - 1)) - 1 + (product >> shift & 1);
    let scaled = (product + half_to_even) >> shift;
    let text = format!("{}.{:0DECIMALS$}", scaled / SCALE, scaled % SCALE);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

fn whole_text(significand: u64, mut doublings: u32) -> String {
    const LIMB_DIGITS: usize = 19;
    const LIMB: u128 = 10u128.pow(LIMB_DIGITS as u32);
    let mut limbs = vec![u128::from(significand) % LIMB, u128::from(significand) / LIMB];
    while doublings > 0 {
        let (shift, mut carry) = (doublings.min(63), 0);
        for limb in &mut limbs {
            let shifted = (*limb << shift) + carry;
            (*limb, carry) = (shifted % LIMB, shifted / LIMB);
        }
        limbs.push(carry);
        doublings -= shift;
    }
    let text: String = limbs.iter().rev().map(|limb| format!("{limb:0LIMB_DIGITS$}")).collect();
    text.trim_start_matches('0').to_owned()
}
