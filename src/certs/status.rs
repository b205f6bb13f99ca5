//! What the status page shows of a certificate.

use std::sync::Weak;
use std::time::SystemTime;

use super::certificate::Certificate;
use super::error::Error;
use super::state::State;

/// It does not keep the refresher running.
#[derive(Debug)]
pub(crate) struct StatusSource(Weak<State>);

pub(crate) struct Status {
    pub(crate) name: String,
    pub(crate) certificate: Option<Certificate>,
    pub(crate) next_renewal: Option<SystemTime>,
    pub(crate) last_error: Option<Error>,
}

impl StatusSource {
    pub(super) fn new(state: Weak<State>) -> Self {
        Self(state)
    }

    /// `None` once the refresher has been dropped.
    pub(crate) fn read(&self) -> Option<Status> {
        let state = self.0.upgrade()?;
        Some(Status {
            name: state.name.to_string(),
            certificate: state.resolver.certificate(),
            next_renewal: state.next_renewal(),
            last_error: state.last_error(),
        })
    }
}
