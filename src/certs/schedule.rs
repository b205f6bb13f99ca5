//! When to renew. Knows no clock: every time is passed in.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use super::certificate::Certificate;
use super::clock::between;
use super::error::Error;

/// The pause after a renewal is the certificate's usual one, held within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const AMPLE_PAUSE: Duration = Duration::from_secs(5);

/// The part of a certificate's lifetime in which it is renewed.
#[derive(Debug, Clone, Copy)]
pub(super) struct Window {
    start: f64,
    end: f64,
}

impl Default for Window {
    fn default() -> Self {
        Self { start: 0.4, end: 0.5 }
    }
}

impl Window {
    pub(super) fn new(fractions: RangeInclusive<f64>) -> Result<Self, Error> {
        let (start, end) = fractions.into_inner();
        if 0.0 < start && start <= end && end < 1.0 {
            return Ok(Self { start, end });
        }
        Err(Error::invalid_option(format!(
            "the renewal window {start}..={end} must lie between 0 and 1, as 0.4..=0.5 does"
        )))
    }

    pub(super) fn schedule(self, certificate: &Certificate) -> Schedule {
        // A fingerprint is as good as random across a fleet, and survives a restart.
        let [a, b, c, d, ..] = certificate.digest();
        let draw = f64::from(u32::from_be_bytes([a, b, c, d])) / f64::from(u32::MAX);
        Schedule {
            not_before: certificate.not_before(),
            not_after: certificate.not_after(),
            fraction: self.start + (self.end - self.start) * draw,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Schedule {
    not_before: SystemTime,
    not_after: SystemTime,
    fraction: f64,
}

impl Schedule {
    pub(super) fn due(self) -> SystemTime {
        self.not_before + self.share_of_time_after(self.not_before)
    }

    /// When to renew a certificate that the issuer handed over at `received`.
    ///
    /// One that is due on arrival, as a short and much backdated one always is, is scheduled over
    /// the time it has left. Asking again at once would loop, and a growing backoff would outlast it.
    pub(super) fn due_if_received(self, received: SystemTime) -> SystemTime {
        let due = if self.due() <= received {
            received + self.share_of_time_after(received)
        } else {
            self.due()
        };
        let pause = self.share_of_time_after(self.not_before).clamp(SHORTEST_PAUSE, AMPLE_PAUSE);
        due.max(received + pause)
    }

    fn share_of_time_after(self, start: SystemTime) -> Duration {
        between(start, self.not_after).mul_f64(self.fraction)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn halfway(not_before: u64, not_after: u64) -> Schedule {
        Schedule { not_before: at(not_before), not_after: at(not_after), fraction: 0.5 }
    }

    #[test]
    fn a_fresh_certificate_is_due_at_its_fraction() {
        assert_eq!(halfway(100, 120).due_if_received(at(102)), at(110));
        assert_eq!(halfway(100, 104).due_if_received(at(100)), at(102));
    }

    #[test]
    fn one_that_arrives_due_is_scheduled_over_what_is_left() {
        assert_eq!(halfway(0, 3620).due_if_received(at(3600)), at(3610));
    }

    #[test]
    fn the_end_of_year_9999_does_not_overflow() {
        assert_eq!(halfway(0, 253_402_300_798).due(), at(126_701_150_399));
    }

    #[test]
    fn no_dates_bring_two_renewals_within_a_second() {
        let mut rng = fastrand::Rng::with_seed(7);
        for _ in 0..10_000 {
            let lifetime = 1 << rng.u32(0..30);
            let fraction = rng.f64();
            let schedule = Schedule { fraction, ..halfway(0, lifetime) };
            let received = at(rng.u64(0..lifetime));
            let due = schedule.due_if_received(received);
            assert!(due >= received + SHORTEST_PAUSE, "{schedule:?} {received:?}");
            assert!(due <= at(lifetime).max(received + AMPLE_PAUSE), "{schedule:?} {received:?}");
        }
    }

    #[test]
    fn a_window_must_lie_inside_the_lifetime() {
        for (start, end) in [(0.0, 0.5), (0.5, 0.4), (0.5, 1.0), (40.0, 50.0), (f64::NAN, 0.5)] {
            assert!(Window::new(start..=end).is_err(), "{start}..={end}");
        }
        assert!(Window::new(0.66..=0.66).is_ok());
    }
}
