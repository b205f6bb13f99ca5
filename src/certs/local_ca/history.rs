//! Each certificate that a CA has had. None is dropped, since a caller may still borrow it.

use std::sync::OnceLock;

use crate::certs::certificate::Certificate;

pub(super) struct History {
    certificate: Certificate,
    later: OnceLock<Box<History>>,
}

impl History {
    pub(super) fn new(certificate: Certificate) -> Self {
        Self { certificate, later: OnceLock::new() }
    }

    pub(super) fn latest(&self) -> &Certificate {
        &self.last().certificate
    }

    /// Callers take turns.
    pub(super) fn push(&self, certificate: Certificate) {
        self.last().later.get_or_init(|| Box::new(Self::new(certificate)));
    }

    fn last(&self) -> &Self {
        std::iter::successors(Some(self), |it| it.later.get().map(Box::as_ref))
            .last()
            .unwrap_or(self)
    }
}

/// Without recursion, since a short-lived CA's grows long.
impl Drop for History {
    fn drop(&mut self) {
        let mut next = self.later.take();
        while let Some(mut history) = next {
            next = history.later.take();
        }
    }
}
