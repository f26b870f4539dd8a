//! The hit ratio that `--target` asks for.

use std::str::FromStr;

/// In points: above the rounding of a division, and below one hit in any input.
const ROUNDING: f64 = 1e-12;

#[derive(Clone, Copy)]
pub struct Target {
    pub percent: f64,
}

impl Target {
    pub fn allows(self, ratio: f64) -> bool {
        100.0 * ratio + ROUNDING >= self.percent
    }
}

impl FromStr for Target {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "give a hit ratio above 0% and up to 100%, such as 90%";
        let text = text.trim();
        let number = text.strip_suffix('%').unwrap_or(text);
        let percent: f64 = number.trim().parse().map_err(|_| EXPECTED)?;
        if !(percent > 0.0 && percent <= 100.0) {
            Err(EXPECTED)
        } else if percent <= 1.0 && number == text {
            Err("it could be a fraction or a percentage: write it with a % sign, such as 90%")
        } else {
            Ok(Self { percent })
        }
    }
}
