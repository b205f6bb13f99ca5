//! A bus, a wall clock that follows tokio's paused time, and an issuer that does as it is told.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use lanebus::certs::{
    self, Error, Issuer, LocalCa, Refresher, RefresherBuilder, Renewal, SigningReply,
    SigningRequest,
};
use lanebus::prometheus::Registry;
use lanebus::{Bus, EventStream};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::support::*;

#[derive(Clone)]
pub(super) struct WallClock {
    started: Instant,
    base: Arc<Mutex<SystemTime>>,
}

impl WallClock {
    pub(super) fn now(&self) -> SystemTime {
        *self.base.lock() + self.started.elapsed()
    }

    /// Moves the wall clock and no timer, as a suspend does.
    pub(super) fn jump_to(&self, time: SystemTime) {
        *self.base.lock() = time - self.started.elapsed();
    }

    pub(super) fn reader(&self) -> impl Fn() -> SystemTime + Send + Sync + use<> {
        let clock = self.clone();
        move || clock.now()
    }
}

/// What the issuer does with a request.
#[derive(Clone)]
pub(super) enum Answer {
    Sign,
    /// Signs with dates this many seconds from now.
    Dated(i64, i64),
    Reply(fn(&Signer, SigningRequest) -> SigningReply),
    Fail,
    Hang,
}

pub(super) struct Signer {
    pub(super) ca: LocalCa,
    clock: WallClock,
    /// The last answer repeats.
    script: Mutex<VecDeque<Answer>>,
    calls: Mutex<Vec<SystemTime>>,
}

impl Signer {
    pub(super) fn will(&self, answers: impl IntoIterator<Item = Answer>) {
        *self.script.lock() = answers.into_iter().collect();
    }

    pub(super) fn calls(&self) -> usize {
        self.calls.lock().len()
    }

    /// The seconds between one call and the next.
    pub(super) fn gaps(&self) -> Vec<f64> {
        self.calls
            .lock()
            .windows(2)
            .map(|pair| pair[1].duration_since(pair[0]).unwrap().as_secs_f64())
            .collect()
    }

    /// Signs with the fixtures' Ed25519 root, and whatever `edit` makes of the request.
    pub(super) fn sign_edited(
        request: &SigningRequest,
        edit: impl FnOnce(&mut rcgen::CertificateParams),
    ) -> SigningReply {
        let der =
            |text: &str| x509_parser::pem::parse_x509_pem(text.as_bytes()).unwrap().1.contents;
        let key = rcgen::KeyPair::try_from(der(&fixture("other-root.key"))).unwrap();
        let root = fixture("other-root.crt");
        let issuer = rcgen::Issuer::from_ca_cert_der(&der(&root).into(), key).unwrap();
        let mut csr =
            rcgen::CertificateSigningRequestParams::from_der(&der(request.csr_pem()).into())
                .unwrap();
        edit(&mut csr.params);
        SigningReply::new(to_pem("CERTIFICATE", csr.signed_by(&issuer).unwrap().der()), root)
    }
}

impl Issuer for Signer {
    async fn issue(&self, request: SigningRequest) -> Result<SigningReply, Error> {
        let now = self.clock.now();
        self.calls.lock().push(now);
        let answer = {
            let mut script = self.script.lock();
            if script.len() > 1 { script.pop_front().unwrap() } else { script[0].clone() }
        };
        match answer {
            Answer::Sign => self.ca.sign(&request),
            Answer::Dated(start, end) => Ok(Self::sign_edited(&request, |params| {
                let date =
                    |seconds| time::OffsetDateTime::from(now) + time::Duration::seconds(seconds);
                (params.not_before, params.not_after) = (date(start), date(end));
            })),
            Answer::Reply(reply) => Ok(reply(self, request)),
            Answer::Fail => Err(Error::retryable("the signer is down")),
            Answer::Hang => std::future::pending().await,
        }
    }
}

pub(super) struct Rig {
    pub(super) bus: Bus,
    pub(super) clock: WallClock,
    pub(super) signer: Arc<Signer>,
    renewals: EventStream<Renewal>,
}

impl Rig {
    pub(super) fn new() -> Self {
        Self::on(Bus::builder())
    }

    /// Has the refreshers `server`, whose renewals it reads, and `client`.
    pub(super) fn on(bus: lanebus::BusBuilder) -> Self {
        let bus = bus.lane(certs::lane(["server", "client"])).build().unwrap();
        let clock = WallClock { started: Instant::now(), base: Arc::new(Mutex::new(epoch())) };
        let ca = LocalCa::builder(NAMES)
            .max_lifetime(Duration::MAX)
            .clock(clock.reader())
            .generate()
            .unwrap();
        let script = Mutex::new([Answer::Sign].into());
        let signer = Arc::new(Signer { ca, clock: clock.clone(), script, calls: Mutex::default() });
        let renewals = bus.consumer(&certs::renewals("server"), "test").stream().unwrap();
        Self { bus, clock, signer, renewals }
    }

    pub(super) fn server(&self) -> RefresherBuilder {
        Refresher::builder("server", NAMES).issuer(self.signer.clone()).clock(self.clock.reader())
    }

    pub(super) fn start(&self, builder: RefresherBuilder) -> Refresher {
        builder.start(&self.bus).unwrap()
    }

    /// The next renewal, which must come within `limit`.
    pub(super) async fn renewal_within(&mut self, limit: Duration) -> Renewal {
        within(limit, self.renewals.recv()).await.unwrap()
    }

    /// The next renewal, which must wait for no timer.
    pub(super) async fn renewal_at_once(&mut self) -> Renewal {
        self.renewal_within(INSTANT).await
    }

    pub(super) async fn no_renewal_for(&mut self, span: Duration) {
        let renewal = tokio::time::timeout(span, self.renewals.recv()).await;
        assert!(renewal.is_err(), "unexpected: {renewal:?}");
    }
}

/// Shorter than any wait of a refresher's.
pub(super) const INSTANT: Duration = Duration::from_millis(50);

pub(super) async fn within<T>(limit: Duration, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(limit, future)
        .await
        .unwrap_or_else(|_| panic!("nothing happened in {limit:?}"))
}

/// The value of the one series whose line in the exposition format starts with `series`.
pub(super) fn metric(refresher: &Refresher, series: &str) -> f64 {
    let registry = Registry::new();
    refresher.register_metrics(&registry).unwrap();
    let text =
        lanebus::prometheus::TextEncoder::new().encode_to_string(&registry.gather()).unwrap();
    let line = text
        .lines()
        .find(|line| line.starts_with(series))
        .unwrap_or_else(|| panic!("no {series} in {text}"));
    line.rsplit_once(' ').unwrap().1.parse().unwrap()
}

pub(super) fn outcomes(refresher: &Refresher, outcome: &str) -> usize {
    let name = refresher.name();
    metric(
        refresher,
        &format!("certs_refresh_operations_total{{certificate={name:?},outcome={outcome:?}}}"),
    ) as usize
}

/// How far through the certificate's lifetime `time` is.
pub(super) fn fraction(certificate: &certs::Certificate, time: SystemTime) -> f64 {
    let since_start = |time: SystemTime| time.duration_since(certificate.not_before()).unwrap();
    since_start(time).div_duration_f64(since_start(certificate.not_after()))
}

/// Asserts that the gaps start with the default backoff's.
#[track_caller]
pub(super) fn assert_backs_off(gaps: &[f64]) {
    let expected = [5.0_f64, 15.0, 45.0, 135.0, 405.0, 600.0, 600.0];
    assert!(gaps.len() >= expected.len(), "{gaps:?}");
    for (gap, expected) in gaps.iter().zip(expected) {
        assert!((0.9 * expected..=(1.1 * expected).min(600.01)).contains(gap), "{gaps:?}");
    }
}
