//! The rows of a table that sets the bus beside a peer. Only the benchmarks that print one include
//! this file.

use crate::support::Spread;

/// Divides round by round, so that each ratio is of two runs that met the same machine.
pub(crate) fn ratio(dividends: &[f64], divisors: &[f64]) -> Spread {
    Spread::of(dividends.iter().zip(divisors).map(|(dividend, divisor)| dividend / divisor))
}

/// `bar` is the bar's text, and whether a ratio meets it.
pub(crate) fn print_row(
    workload: &str,
    peer: &str,
    ours: &[f64],
    theirs: &[f64],
    ratio: Spread,
    bar: Option<(String, impl Fn(f64) -> bool)>,
) {
    let median = |samples: &[f64]| Spread::of(samples.iter().copied()).median;
    let verdict = bar.map_or(String::new(), |(bar, is_met)| {
        format!("{bar}: {}", if is_met(ratio.median) { "met" } else { "**missed**" })
    });
    let (ours, theirs) = (median(ours), median(theirs));
    println!("| {workload} | {peer} | {ours:.1} | {theirs:.1} | {ratio} | {verdict} |");
}
