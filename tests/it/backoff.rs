//! Retry schedules.

use std::time::Duration;

use lanebus::Backoff;

use crate::support::{millis, secs};

fn first<const N: usize>(backoff: Backoff) -> [Duration; N] {
    let mut delays = backoff.delays();
    std::array::from_fn(|_| delays.next().unwrap())
}

#[test]
fn delays_grow_by_the_factor_up_to_the_cap() {
    let backoff = Backoff::exponential(secs(5)).factor(3.0).cap(secs(600));
    assert_eq!(first(backoff), [5, 15, 45, 135, 405, 600, 600].map(secs));
}

#[test]
fn by_default_delays_double_up_to_five_minutes_or_a_longer_first_delay() {
    assert_eq!(first(Backoff::exponential(secs(60))), [60, 120, 240, 300, 300].map(secs));
    assert_eq!(first(Backoff::exponential(secs(900))), [secs(900); 3]);
}

#[test]
fn the_cap_applies_to_the_first_delay() {
    assert_eq!(first(Backoff::exponential(secs(9)).cap(secs(2))), [secs(2); 2]);
}

#[test]
fn each_iterator_starts_afresh() {
    let backoff = Backoff::exponential(secs(1));
    assert_eq!(backoff.delays().nth(3), Some(secs(8)));
    assert_eq!(backoff.delays().next(), Some(secs(1)));
}

#[test]
fn jitter_spreads_delays_to_both_sides() {
    let mut delays: [_; 1000] = first(Backoff::exponential(secs(10)).factor(1.0).jitter(0.1));
    delays.sort();
    assert!((secs(9)..millis(9200)).contains(&delays[0]));
    assert!((millis(10_800)..=secs(11)).contains(&delays[999]));
}

#[test]
fn jitter_still_spreads_delays_at_the_cap_and_never_passes_it() {
    let mut delays: [_; 1000] = first(Backoff::exponential(secs(10)).cap(secs(10)).jitter(0.5));
    delays.sort();
    assert!(delays[0] >= secs(5) && delays[999] <= secs(10));
    assert!(delays[750] < millis(9500), "they pile up at the cap");
    assert!(delays[250] > millis(5500));
}

#[test]
fn a_nonsensical_factor_or_jitter_counts_as_none() {
    for nonsense in [f64::NAN, -2.0, f64::NEG_INFINITY, 0.0] {
        let backoff = Backoff::exponential(secs(3)).factor(nonsense).jitter(nonsense);
        assert_eq!(first(backoff), [secs(3); 4], "{nonsense}");
    }
}

#[test]
fn no_setting_overflows_or_spins() {
    let durations = [Duration::ZERO, Duration::from_nanos(1), secs(1), Duration::MAX];
    let numbers = [f64::NAN, -1.0, 0.0, 0.5, 1.0, 2.0, f64::MAX, f64::INFINITY];
    for (initial, cap) in pairs(&durations) {
        for (factor, jitter) in pairs(&numbers) {
            let backoff = Backoff::exponential(initial).factor(factor).jitter(jitter).cap(cap);
            let allowed = millis(1)..=cap.max(millis(1));
            let all_allowed = backoff.delays().take(100).all(|delay| allowed.contains(&delay));
            assert!(all_allowed, "{backoff:?}");
        }
    }
}

fn pairs<T: Copy>(values: &[T]) -> impl Iterator<Item = (T, T)> {
    values.iter().flat_map(|&a| values.iter().map(move |&b| (a, b)))
}
